"""A fixed 2D LiDAR. It sees one level slice of the walls, so the body is taken to move in that plane."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.planar_motion import PlanarMotion
from gptr_ros.factors.pose import Pose
from gptr_ros.factors.stillness import Stillness
from gptr_ros.geometry import rigid
from gptr_ros.mapping import correlative
from gptr_ros.mapping.correlative import Window
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.mapping.wall_map import WallMap
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.scan_match import middle_of, pose_at
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.streams.laser import JointPoses, Rays
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.bins import undistorted
from gptr_ros.trajectory.curve import Curve

# In radians and metres: an uneven floor, and a mount that is not quite level.
_TILT_SIGMA, _HEIGHT_SIGMA = 0.02, 0.01
# σ of ω, v, α and a. Between two knots the beam sweeps only part of the room, which alone holds little.
_ON_WHEELS = np.inf, np.inf, 3.0, 1.0
_AIDED_START = 0.5  # seconds
_FEWEST_SEARCHED = 30  # points
_MOST_SLIP = Window(2.5, 2.0)  # a second, by which a prediction may be off beyond its σ
_WIDEST = 2.5  # metres
_LEAST_SIGMA = Window(0.03, 0.1)  # of a prediction, as wheels are worse than they are taken for
_PULL_SIGMA = np.repeat([1e-3, 5e-3], 3)  # it outweighs any odometry


class PlanarLidar(LidarSensor):
    _likely_cause = "a 2D LiDAR must stay level, or have its joint's angle beside it"
    is_flat = True

    def __init__(self, name: str, settings: LidarSettings, local_map: LocalMap) -> None:
        super().__init__(name, settings, local_map)
        self._world_T_plane: Floats = np.eye(4)
        self._pull: list[Factor] = []

    @property
    def start_duration(self) -> float:
        """With an odometry, scans that are far apart need not show the first motion."""
        return (
            super().start_duration if self.is_unaided else min(super().start_duration, _AIDED_START)
        )

    def prepare(self, measurements: Any) -> Any:
        """The topics that might have told a joint's angle have nothing to say."""
        if isinstance(measurements, JointPoses):
            return JointPoses._make(column[:0] for column in measurements)
        return super().prepare(
            Scan(*measurements) if isinstance(measurements, Rays) else measurements
        )

    def factors(self, start: float, end: float) -> list[Factor]:
        return [*super().factors(start, end), *self._motion_constraints(start, end), *self._pull]

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        self._take_plane(problem)
        return super().start(problem, end, others)

    def begin(self, problem: Problem, end: float) -> None:
        self._take_plane(problem)
        super().begin(problem, end)

    def findings(self) -> dict[str, Any]:
        return super().findings() | {"motion": "planar"}

    def _match_round(self, solution: Solution, span: Timeline, first_round: bool) -> bool:
        self._pull = []
        return super()._match_round(solution, span, first_round) and not self._pull

    def _first_guess(self, scan: Timeline, curve: Curve, voxel: float) -> Floats | None:
        """Wheels stall and jump, so each scan is searched for, and a prediction that was off is pulled there."""
        turn, shift, *_ = self.tracker.prediction
        if len(scan) < _FEWEST_SEARCHED:
            return None
        world, time = undistorted(curve, scan.times, scan["points"]), middle_of(scan)
        pose, plane_T_world = pose_at(curve, time), rigid.invert(self._world_T_plane)
        centre = rigid.apply(plane_T_world, pose[:3, 3])
        walls, points = (
            np.ascontiguousarray((rigid.apply(plane_T_world, each) - centre)[:, :2])
            for each in (self.map.centroids(), world)
        )
        seconds = float(np.clip(time - self.tracker.matched_until, 0, 1)) + self.scans.period / 2
        reach = Window(
            3 * turn + _MOST_SLIP.turn * seconds,
            min(3 * shift + _MOST_SLIP.shift * seconds, _WIDEST),
        )
        sigma = Window(max(turn, _LEAST_SIGMA.turn), max(shift, _LEAST_SIGMA.shift))
        found = correlative.search(walls, points, reach, sigma)
        if not (found.turn or found.shift.any()):
            return world
        axes = self._world_T_plane[:3, :3]
        rotation = rigid.rotation_from_vector(found.turn * axes[:, 2])
        place = pose[:3, 3] + axes[:, :2] @ found.shift
        moved = np.vstack([rotation @ pose[:3, :3], place])[None]
        self._pull = [Pose(np.array([time]), moved, _PULL_SIGMA)]
        return (world - pose[:3, 3]) @ rotation.T + place

    def _viewer(self, curve: Curve) -> Floats:
        return curve.knots[-1, state.POSITION]

    def _motion_constraints(self, start: float, end: float) -> list[Factor]:
        if not len(ticks := grid(start, end)):
            return []
        level = PlanarMotion(ticks, self._world_T_plane, _TILT_SIGMA, _HEIGHT_SIGMA)
        return [level] if self.has_imu else [level, Stillness(ticks, _ON_WHEELS)]

    def _take_plane(self, problem: Problem) -> None:
        self._world_T_plane = problem.first_pose
        self.map.make_voxels = partial(WallMap, self._world_T_plane)
        self.degeneracy.held_axis = self._world_T_plane[:3, 2]
