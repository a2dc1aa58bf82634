"""From the track that the solver estimates to the body and the world that the user is told of."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.roles import Inertial, MapLocalizer
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

_ORIGIN = 1e-3  # σ of the first pose, in radians and metres
_ORIGIN_BESIDE_MAP = 0.05  # looser, lest it fight the map that was built from that pose
_UPRIGHT = 0.98  # the sine of an elevation at which an axis no longer gives a heading


class InitialPose(NamedTuple):
    """The first pose in the world of one sensor or else the body, or of a frame fixed to that."""

    pose: Floats | None = None
    sensor: Sensor | None = None
    offset: Floats = np.eye(4)
    is_in_world: bool = False
    """Whether the pose is in the given world, which then need not be found again."""


class Body:
    """The IMU where there is one, else the track itself.

    The world is the platform's first outside frame. Without any it is where the body starts.
    """

    def __init__(self, platform: Platform, initial: InitialPose | None) -> None:
        self.platform, self.initial = platform, initial or InitialPose()

    def frozen(self) -> "Body":
        return Body(self.platform.frozen(), self.initial)

    @property
    def imu(self) -> Inertial | None:
        return self.platform.imu

    @property
    def localizer(self) -> MapLocalizer | None:
        return self.platform.first(MapLocalizer)

    @property
    def awaits_world(self) -> bool:
        """Whether there is a given world in which the odometry has not been placed yet."""
        return bool(self.platform.world and not self.platform.world.is_placed)

    def given_T_solved(self, problem: Problem) -> Floats | None:
        """Where the solver's frame lies in the given world, once that is known."""
        world = self.platform.world
        return world.world_T_solved(problem) if world and world.is_placed else None

    def track_T_body(self, problem: Problem) -> Floats:
        return rigid.invert(self.imu.imu_T_track(problem)) if self.imu else np.eye(4)

    def poses(self, problem: Problem, times: Floats) -> Floats:
        """In the given world if there is one, else in the solver's frame."""
        poses, mount = problem.curve.poses(times), self.track_T_body(problem)
        poses[:, state.POSITION] += poses[:, state.ROTATION] @ mount[:3, 3]
        poses[:, state.ROTATION] = poses[:, state.ROTATION] @ mount[:3, :3]
        if (given := self.given_T_solved(problem)) is not None:
            poses[:, state.ROTATION] = given[:3, :3] @ poses[:, state.ROTATION]
            poses[:, state.POSITION] = rigid.apply(given, poses[:, state.POSITION])
        return poses

    def start_T_solved(self, problem: Problem, first_knot: Floats) -> Floats:
        """The world that puts the start at the initial pose, or the origin if a map is to say where it is."""
        pose = self.initial.pose
        return self._world_with(
            problem, first_knot, np.eye(4) if pose is None or self.localizer else pose
        )

    def _world_with(self, problem: Problem, knot: Floats, wanted: Floats) -> Floats:
        """The world in which this knot has that pose. With an IMU, gravity sets the tilt."""
        found = state.pose_of(knot)
        if self.initial.sensor is None or self.platform.has(self.initial.sensor, Inertial):
            found = found @ self.track_T_body(problem)
        found = found @ self.initial.offset
        if not (self.imu and self.imu.senses_gravity):
            return wanted @ rigid.invert(found)
        level = rigid.level(self.imu.up(problem))
        turn = _heading(wanted[:3, :3]) - _heading(level @ found[:3, :3])
        rotation = rigid.rotation_from_vector([0, 0, turn]) @ level
        return rigid.transform(rotation, wanted[:3, 3] - rotation @ found[:3, 3])

    def suggest(self, problem: Problem, knot: Floats, pose: Floats) -> None:
        """Tell the search in the prior map that this knot has roughly that pose."""
        if self.localizer:
            self.localizer.suggest(self._world_with(problem, knot, pose), knot[state.POSITION])

    def mount_covariance(self, solution: Solution) -> Floats:
        """Of the body's turn and shift, in its own frame, against the track."""
        covariance = np.zeros((6, 6))
        if self.imu:
            mount, parameters = self.imu.imu_T_track(solution.problem), self.imu.parameters
            covariance[:3, :3] = sandwich(
                mount[:3, :3], solution.covariance(parameters.mount_rotation)
            )
            covariance[3:, 3:] = solution.covariance(parameters.mount_translation)
        return covariance

    def frame_errors(self, solution: Solution) -> Floats:
        """Independent 1σ errors of the parameters that place the body and the world, one a row."""
        places, size = solution.problem.places, len(solution.problem.values)
        chosen = self.imu.parameters[2:] if self.imu else ()
        rows = np.array(
            [i for p in chosen if p in places for i in range(size)[places[p]]], dtype=np.int64
        )
        errors = np.zeros((len(rows), size))
        errors[:, rows] = np.linalg.cholesky(solution.covariances.parameters[np.ix_(rows, rows)]).T
        return errors

    def place(self, problem: Problem) -> Problem:
        """Choose the solver's frame, and move a first estimate into it."""
        if self.platform.held:
            return problem
        start_T_solved = self.start_T_solved(problem, problem.curve.knots[0])
        problem = problem.restarted(
            [c.with_knots(state.change_world(c.knots, start_T_solved)[0]) for c in problem.curves]
        )
        if self.imu:
            problem = problem.with_value(self.imu.parameters.gravity_tilt, np.zeros(2))
        if self.initial.pose is not None:
            self.suggest(problem, problem.curve.knots[0], self.initial.pose)
        if self.initial.is_in_world and (world := self.platform.world) and world.is_pending:
            world.place(np.eye(4), problem.curve.knots[0, state.POSITION])
        return problem

    def pin(self, problem: Problem, mapped: bool) -> Problem:
        """The first pose is the odometry's origin. A LiDAR's map holds it too, but for degenerate directions."""
        if self.platform.held:
            return problem
        rows, size = np.eye(6, 18 + len(problem.values)), 18
        # Without a map the frame is level, so gravity is known and the body's tilt is not.
        if self.imu and self.imu.senses_gravity and not mapped:
            rows[:3, :3] = np.outer(
                [0, 0, 1], self.imu.level[2] @ problem.curve.knots[0, state.ROTATION]
            )
            if tilt := problem.places.get(self.imu.parameters.gravity_tilt):
                rows[:2, size:][:, tilt] = np.eye(2)
        return problem.constrained(rows / (_ORIGIN_BESIDE_MAP if mapped else _ORIGIN))


def _heading(rotation: Floats) -> float:
    """Of the x axis or, where that stands nearly upright, of the y axis less a quarter turn."""
    x, y = rotation[:, 0], rotation[:, 1]
    return float(np.arctan2(x[1], x[0]) if abs(x[2]) < _UPRIGHT else np.arctan2(-y[0], y[1]))
