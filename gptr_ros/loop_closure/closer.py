"""Loop closure, on a thread of its own. The odometry never hears of it, so nothing depends on timing."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gptr_ros.arrays import Floats
from gptr_ros.estimation.correction import Correction
from gptr_ros.estimation.estimator import Estimator, Update
from gptr_ros.loop_closure.loops import Loops
from gptr_ros.loop_closure.submaps import Keyframe, Submap, SubmapCutter
from gptr_ros.sensors.lidar.front_end import LidarSensor

log = logging.getLogger(__name__)

Closed = tuple[Correction | None, list[dict[str, Any]]]


class LoopCloser:
    def __init__(self, lidar: LidarSensor, estimator: Estimator) -> None:
        self._lidar, self._estimator, self._cutter = lidar, estimator, SubmapCutter()
        imu = estimator.body.imu
        self._imu = imu if imu and imu.senses_gravity and not lidar.is_flat else None
        self._loops, self._thread = Loops(self._imu is not None), ThreadPoolExecutor(1)
        lidar.retired = []

    @classmethod
    def wanted_by(cls, estimator: Estimator, running: "LoopCloser | None") -> "LoopCloser | None":
        """For the sensors that it has now. A given world holds the estimate, and leaves no loop to close."""
        lidar = estimator.platform.first(LidarSensor)
        if lidar and lidar.closes_loops and not estimator.platform.world:
            return running or cls(lidar, estimator)
        if lidar:
            lidar.retired = None
        return None

    @property
    def latest(self) -> Floats:
        """Takes the solver's frame to the consistent one, at present."""
        return self._loops.latest

    def note(self, update: Update) -> None:
        lidar = self._lidar
        up = self._imu.up(update.solution.problem) if self._imu else lidar.degeneracy.held_axis
        while lidar.retired:
            keyframe = Keyframe(
                *lidar.retired.pop(0),
                lidar.points.voxel_size,
                lidar.counts["lost"],
                lidar.drift.copy(),
                up,
                lidar.is_flat and lidar.lead.is_flat,
            )
            if submap := self._cutter.add(keyframe):
                self._thread.submit(_add, self._loops, submap)

    def so_far(self) -> Callable[[], Closed]:
        """The result may be waited for while the odometry carries on."""
        last, start = self._cutter.so_far(), self._estimator.start

        def finish() -> Closed:
            loops = self._loops.copy()
            if last:
                _add(loops, last)
            return loops.result(start)

        return self._thread.submit(finish).result


def _add(loops: Loops, submap: Submap) -> None:
    try:
        loops.add(submap)
    except Exception:
        log.exception("Loop closure has met a bug, and goes on with the next submap.")
