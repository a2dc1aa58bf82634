"""A fixed 2D LiDAR. It sees one level slice of the walls, so the body is taken to move in that plane."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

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
from gptr_ros.sensors.lidar.scan_match import pose_at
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

# In radians and metres: an uneven floor, and a mount that is not quite level. Only an IMU can tell the tilt.
_TILT_SIGMA, _UNSEEN_TILT_SIGMA, _HEIGHT_SIGMA = 0.02, 0.002, 0.01
# σ of ω, v, α and a. Between two knots the beam sweeps only part of the room, which alone holds little.
_ON_WHEELS = np.inf, np.inf, 3.0, 1.0
_SPARSE, _LONGEST_HOLD = 0.19, 3.0  # seconds between two scans
_FEWEST_SEARCHED = 30  # points
_APART = 0.05  # seconds between two points, from which they are of two scans
_SLIP = Window(2.5, 2.5)  # a second, by which a prediction may be off beyond its σ
_TELLING_SMEAR = 0.05  # radians that the body turns during one scan
_WIDEST = 2.0  # metres
_LEAST_SIGMA = Window(0.03, 0.1)  # of a prediction, as wheels are worse than they are taken for
_PULL_SIGMA = np.repeat([1e-3, 5e-3], 3)  # it outweighs any odometry


class PlanarLidar(LidarSensor):
    _likely_cause = "a 2D LiDAR must stay level, or have its joint's angle beside it"
    is_flat = True

    def __init__(
        self, name: str, settings: LidarSettings, local_map: LocalMap, in_prior_map: bool = False
    ) -> None:
        super().__init__(name, settings, local_map, in_prior_map)
        self._world_T_plane: Floats = np.eye(4)
        self._pull: list[Factor] = []
        self._smear = 0.0

    @property
    def start_duration(self) -> float:
        return super().start_duration if self.is_unaided else 0.0

    @property
    def doubts_input(self) -> bool:
        """Its map takes up the smear of wrong ray times without a sign. So they are checked once it turns."""
        return self._smear > _TELLING_SMEAR or super().doubts_input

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
        """Scans that are far apart are not started from together. An odometry carries the body from the first."""
        self._take_plane(problem)
        views = self.scans.views(problem.curve.start, end)
        if views and not self.is_unaided and self.scans.period > _SPARSE:
            self.points.discard(views[0][1] + _APART, end + _APART)
            return problem
        return super().start(problem, end, others)

    def begin(self, problem: Problem, end: float) -> None:
        self._take_plane(problem)
        super().begin(problem, end)

    def findings(self) -> dict[str, Any]:
        return super().findings() | {"motion": "planar"}

    def _match_round(self, solution: Solution, span: Timeline, first_round: bool) -> bool:
        self._pull = []
        return super()._match_round(solution, span, first_round) and not self._pull

    def _first_guess(self, scan: Timeline, curve: Curve, voxel: float) -> Floats:
        """Wheels stall and jump, so each scan is searched for, and a prediction that was off is pulled there."""
        if not self.is_unaided:  # then no gap is too long to search across
            self.tracker.prediction = self.tracker.prediction._replace(after_dropout=None)
        world, correction = undistorted(curve, scan.times, scan["points"]), np.eye(4)
        for rows in np.split(
            np.arange(len(scan)), np.flatnonzero(np.diff(scan.times) > _APART) + 1
        ):
            if len(rows) >= _FEWEST_SEARCHED:
                time = float(scan.times[rows[len(rows) // 2]])
                pose = correction @ pose_at(curve, time)
                spin = np.linalg.norm(curve.states(np.array([time]))[0, state.OMEGA])
                self._smear = float(spin * np.ptp(scan.times[rows]))
                move = self._search(rigid.apply(correction, world[rows]), pose[:3, 3], time)
                correction, pose = move @ correction, move @ pose
                if not np.allclose(correction, np.eye(4)):
                    found = np.vstack([pose[:3, :3], pose[:3, 3]])[None]
                    self._pull.append(Pose(np.array([time]), found, _PULL_SIGMA))
            world[rows] = rigid.apply(correction, world[rows])
        return world

    def _search(self, world: Floats, place: Floats, time: float) -> Floats:
        """The move in the plane that lays a scan, which was taken from that place, on the map."""
        turn, shift, *_ = self.tracker.prediction
        axes = self._world_T_plane[:3, :3]
        centre = (place - self.map.origin - self._world_T_plane[:3, 3]) @ axes[:, :2]
        rays, points = self._rays() - centre, (world - place) @ axes[:, :2]
        seconds = float(np.clip(time - self.tracker.matched_until, 0, 1)) + self.scans.period
        reach = Window(
            3 * turn + _SLIP.turn * seconds, min(3 * shift + _SLIP.shift * seconds, _WIDEST)
        )
        sigma = Window(max(turn, _LEAST_SIGMA.turn), max(shift, _LEAST_SIGMA.shift))
        found = correlative.search(rays, points, reach, sigma)
        rotation = rigid.rotation_from_vector(found.turn * axes[:, 2])
        return rigid.transform(rotation, place - rotation @ place + axes[:, :2] @ found.shift)

    def _rays(self) -> Floats:
        """Those that a scan is searched for among, as `WallMap.rays`."""
        return cast(WallMap, self.map.voxels).rays()

    def _hold_window(self, start: float, now: float) -> None:
        """What wheels say between two scans stays open to doubt, until the second has been placed."""
        super()._hold_window(start, now)
        if not self.is_unaided and (last := self.tracker.matched_until) > now - _LONGEST_HOLD:
            self.holds_from = min(self.holds_from, last + _APART)

    def _viewer(self, curve: Curve) -> Floats:
        return curve.knots[-1, state.POSITION]

    def _motion_constraints(self, start: float, end: float) -> list[Factor]:
        if not len(ticks := grid(start, end)):
            return []
        tilt = _TILT_SIGMA if self.has_imu else _UNSEEN_TILT_SIGMA
        level = PlanarMotion(ticks, self._world_T_plane, tilt, _HEIGHT_SIGMA)
        return [level] if self.has_imu else [level, Stillness(ticks, _ON_WHEELS)]

    def _take_plane(self, problem: Problem) -> None:
        self._world_T_plane = problem.first_pose
        self.map.make_voxels = partial(WallMap, self._world_T_plane)
        self.degeneracy.held_axis = self._world_T_plane[:3, 2]
