"""One LiDAR's odometry on its own, to compare with the body's motion or with a gyro."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import EstimationError
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.sensors.lidar import mounts
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.laser.planar import PlanarLidar
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.roles import RunAlone
from gptr_ros.sensors.timeline import TICK, Timeline, grid
from gptr_ros.trajectory.curve import Curve

_MOST_SCANS, _MEMORY = 80, 30.0


def standalone_lidar(settings: LidarSettings, is_flat: bool) -> LidarSensor:
    local_map = LocalMap(settings.range_noise, settings.map_voxels)
    return (PlanarLidar if is_flat else LidarSensor)("", settings, local_map)


class StandaloneOdometry:
    """Scans wait until their steps are asked for, which they never are where a map shows the mount."""

    def __init__(self, lidar: LidarSettings, run_alone: RunAlone, is_flat: bool = False) -> None:
        self._lidar, self._run_alone, self._is_flat = lidar, run_alone, is_flat
        self._waiting: deque[Scan] = deque(maxlen=_MOST_SCANS)
        self._running: (
            tuple[LidarSensor, Callable[[Scan], Iterator[tuple[Curve, float]]]] | None
        ) = None
        self._origin_ns, self._runs, self._path = 0, 0, Timeline()

    def add(self, times: Floats, scan: Scan) -> None:
        self._origin_ns = int(scan.times_ns[0]) - round(times[0] * 1e9)
        self._waiting.append(scan)

    def steps(self, times: Floats, apart: int) -> Floats:
        while self._waiting:
            try:
                self._take(self._waiting.popleft())
            except EstimationError:
                self._running = None
        if not len(self._path):
            return np.full((len(times) - apart, 6), np.nan)
        rows = np.minimum(self._path.times.searchsorted(times - TICK / 2), len(self._path) - 1)
        runs = np.where(
            np.abs(self._path.times[rows] - times) < TICK / 2, self._path["runs"][rows], np.nan
        )
        unbroken = runs[apart:] == runs[:-apart]
        return np.where(unbroken[:, None], mounts.steps(self._path["poses"][rows], apart), np.nan)

    def _take(self, scan: Scan) -> None:
        if self._running is None:
            lidar = standalone_lidar(self._lidar, self._is_flat)
            self._running = lidar, self._run_alone(lidar, self._origin_ns)
            self._runs += 1
        lidar, feed = self._running
        for curve, end in feed(scan):
            since = self._path.times.max(initial=-np.inf)
            ticks = grid(max(since + 1e-6, curve.start), end - TICK)
            self._path.add(ticks, poses=curve.poses(ticks), runs=np.full(len(ticks), self._runs))
            self._path.take_before(end - _MEMORY)
            if lidar.concern:
                raise EstimationError(lidar.concern)
