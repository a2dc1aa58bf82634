"""One LiDAR's odometry on its own, to compare with the body's motion or with a gyro."""

from collections import deque

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import EstimationError
from gptr_ros.estimation.estimator import Estimator
from gptr_ros.estimation.settings import Settings
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.sensors.lidar import mounts
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.planar import PlanarLidar
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.timeline import TICK, Timeline, grid

_MOST_SCANS, _MEMORY = 80, 30.0


def standalone_lidar(settings: LidarSettings, is_flat: bool) -> LidarSensor:
    local_map = LocalMap(settings.range_noise, settings.map_voxels)
    return (PlanarLidar if is_flat else LidarSensor)("", settings, local_map)


class StandaloneOdometry:
    """Scans wait until their steps are asked for, which they never are where a map shows the mount."""

    def __init__(self, lidar: LidarSettings, settings: Settings, is_flat: bool = False) -> None:
        self._lidar, self._settings, self._is_flat = lidar, settings, is_flat
        self._waiting: deque[Scan] = deque(maxlen=_MOST_SCANS)
        self._estimator: Estimator | None = None
        self._origin_ns, self._runs, self._path = 0, 0, Timeline()

    def add(self, times: Floats, scan: Scan) -> None:
        self._origin_ns = int(scan.times_ns[0]) - round(times[0] * 1e9)
        self._waiting.append(scan)

    def steps(self, times: Floats, apart: int) -> Floats:
        while self._waiting:
            try:
                self._take(self._waiting.popleft())
            except EstimationError:
                self._estimator = None
        if not len(self._path):
            return np.full((len(times) - apart, 6), np.nan)
        rows = np.minimum(self._path.times.searchsorted(times - TICK / 2), len(self._path) - 1)
        runs = np.where(
            np.abs(self._path.times[rows] - times) < TICK / 2, self._path["runs"][rows], np.nan
        )
        unbroken = runs[apart:] == runs[:-apart]
        return np.where(unbroken[:, None], mounts.steps(self._path["poses"][rows], apart), np.nan)

    def _take(self, scan: Scan) -> None:
        if self._estimator is None:
            self._estimator = Estimator(
                [standalone_lidar(self._lidar, self._is_flat)], self._settings, history=1
            )
            self._estimator.schedule.origin_ns, self._runs = self._origin_ns, self._runs + 1
        (lidar,) = self._estimator.sensors
        self._estimator.add(lidar, scan)
        for update in self._estimator.updates():
            curve, since = update.solution.problem.curve, self._path.times.max(initial=-np.inf)
            ticks = grid(max(since + 1e-6, curve.start), update.end - TICK)
            self._path.add(ticks, poses=curve.poses(ticks), runs=np.full(len(ticks), self._runs))
            self._path.take_before(update.end - _MEMORY)
            if lidar.concern:
                raise EstimationError(lidar.concern)
