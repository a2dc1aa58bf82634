"""A fixed 2D LiDAR. It sees one level slice of the walls, so the body is taken to move in that plane."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.planar_motion import PlanarMotion
from gptr_ros.factors.stillness import Stillness
from gptr_ros.mapping.extruded_map import ExtrudedMap
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.streams.laser import JointPoses, Rays
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.timeline import grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem

# In radians and metres: an uneven floor, and a mount that is not quite level.
_TILT_SIGMA, _HEIGHT_SIGMA = 0.02, 0.01
# σ of ω, v, α and a. Between two knots the beam sweeps only part of the room, which alone holds little.
_ON_WHEELS = np.inf, np.inf, 3.0, 1.0


class PlanarLidar(LidarSensor):
    _likely_cause = "a 2D LiDAR must stay level, or have its joint's angle beside it"
    is_flat = True

    def __init__(self, name: str, settings: LidarSettings, local_map: LocalMap) -> None:
        super().__init__(name, settings, local_map)
        self._world_T_plane: Floats = np.eye(4)

    def prepare(self, measurements: Any) -> Any:
        """The topics that might have told a joint's angle have nothing to say."""
        if isinstance(measurements, JointPoses):
            return JointPoses._make(column[:0] for column in measurements)
        return super().prepare(
            Scan(*measurements) if isinstance(measurements, Rays) else measurements
        )

    def factors(self, start: float, end: float) -> list[Factor]:
        return [*super().factors(start, end), *self._motion_constraints(start, end)]

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        self._take_plane(problem)
        return super().start(problem, end, others)

    def begin(self, problem: Problem, end: float) -> None:
        self._take_plane(problem)
        super().begin(problem, end)

    def findings(self) -> dict[str, Any]:
        return super().findings() | {"motion": "planar"}

    def _motion_constraints(self, start: float, end: float) -> list[Factor]:
        if not len(ticks := grid(start, end)):
            return []
        level = PlanarMotion(ticks, self._world_T_plane, _TILT_SIGMA, _HEIGHT_SIGMA)
        return [level] if self.has_imu else [level, Stillness(ticks, _ON_WHEELS)]

    def _take_plane(self, problem: Problem) -> None:
        self._world_T_plane = problem.first_pose
        self.map.make_voxels = partial(ExtrudedMap, self._world_T_plane)
        self.degeneracy.held_axis = self._world_T_plane[:3, 2]
