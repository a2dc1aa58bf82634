"""The mount of a LiDAR that starts after the estimate has.

Until the LiDAR has a map, nothing shows where its track lies on the body. A free mount would wander
meanwhile, and gain a false certainty from the motion prior and from linearization. So it is held,
and gets its uncertainty when the map begins. That map fixes the track, so a change of mount then
moves the body, and with it all that came before: the origin, gravity, landmarks and a given world.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.imu import ImuParameters
from gptr_ros.geometry import rigid
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.roles import Inertial, Mapper
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_HELD = 1e-4  # σ in radians and metres, far below what any sensor tells of a mount
_STEP = 1e-6  # of finite differences


class _Stage(Enum):
    FREE = auto()
    STARTING = auto()
    HELD = auto()


class LateMount:
    def __init__(self, imu: Inertial, platform: Platform) -> None:
        self._imu, self._platform = imu, platform
        self._stage = _Stage.FREE
        # The turn and shift of the start in the solver's frame. The smoother moves the past by it.
        self._origin = Parameter("start_turn_and_shift", np.zeros(6), _HELD, unit="rad, m")

    def start(self, problem: Problem) -> Problem:
        lidar = self._platform.first(Mapper)
        if not (lidar and self._imu.parameters.mount_rotation.free) or lidar.counts["received"]:
            return problem
        self._stage = _Stage.STARTING
        errors = np.eye(len(problem.prior.quadratic) - 1)
        return problem.constrained(errors[self._mount_rows(problem)] / _HELD)

    def revise(self, problem: Problem) -> Problem:
        if self._stage is _Stage.STARTING:
            self._stage = _Stage.HELD
            return self._with_movable_origin(problem.with_parameters([self._origin]))
        if self._stage is _Stage.HELD and self._platform.all(Mapper)[0].has_map:
            self._stage = _Stage.FREE
            return self._released(problem)
        return problem

    def _with_movable_origin(self, problem: Problem) -> Problem:
        """The first prior then speaks of the body against the origin, not of the track against the solver's frame."""
        shear, prior = np.eye(len(problem.prior.quadratic)), problem.prior
        for rows, motion in (
            (self._mount_rows(problem), self._by_mount(problem)),
            (_rows(problem, self._origin), self._by_world(problem)),
        ):
            shear[:-1, rows] -= motion
        return replace(problem, prior=replace(prior, quadratic=shear.T @ prior.quadratic @ shear))

    def _released(self, problem: Problem) -> Problem:
        by_mount, by_world = self._by_mount(problem), self._by_world(problem)
        by_mount[self._mount_rows(problem)] = np.eye(6)
        by_world[_rows(problem, self._origin)] = np.eye(6)
        track_stays = by_mount - by_world @ np.linalg.solve(by_world[:6], by_mount[:6])
        sigmas = np.concatenate([p.sigma for p in _mount(self._imu.parameters)])
        return replace(problem, prior=problem.prior.diffuse(track_stays * sigmas))

    def _mount_rows(self, problem: Problem) -> list[int]:
        return [row for p in _mount(self._imu.parameters) for row in _rows(problem, p)]

    def _by_mount(self, problem: Problem) -> Floats:
        """How the prior's other errors move with the mount while the body stays."""
        knots, size = problem.knots[0], 18 * len(problem.curves)
        track_T_imu = rigid.invert(self._imu.imu_T_track(problem))
        motion = np.zeros((size + len(problem.values), 6))
        for column, row in enumerate(self._mount_rows(problem)):
            values = problem.values.copy()
            values[row - size] += _STEP
            change = track_T_imu @ self._imu.imu_T_track(replace(problem, values=values))
            moved = state.change_body(knots, change)[0]
            motion[:size, column] = state.difference(moved, knots).ravel() / _STEP
        motion[size:] = problem.riding @ motion[:6]
        return motion

    def _by_world(self, problem: Problem) -> Floats:
        """How they move when everything turns and shifts in the solver's frame."""
        knots, size = problem.knots[0], 18 * len(problem.curves)
        motion = np.zeros((size + len(problem.values), 6))
        motion[:size] = state.by_world_motion(knots).reshape(size, 6)
        if (gravity := self._imu.parameters.gravity_tilt).free:
            tilt = problem.value(gravity)
            by_turn = -rigid.hat(np.append(tilt, -1.0))
            motion[_rows(problem, gravity), :3] = by_turn[:2] + np.outer(tilt, by_turn[2])
        for frame in (f for f in self._platform.frames.values() if f.parameter in problem.places):
            values = problem.value(frame.parameter)
            by_values = state.by_world_motion(knots[:1], frame.pivot - values[3:])[0, :6]
            by_values[:, :3] = by_values[:, :3] @ rigid.right_jacobian(values[:3])
            motion[_rows(problem, frame.parameter)] = -np.linalg.solve(by_values, motion[:6])
        return motion


def _mount(parameters: ImuParameters) -> tuple[Parameter, Parameter]:
    return parameters.mount_rotation, parameters.mount_translation


def _rows(problem: Problem, parameter: Parameter) -> list[int]:
    """Its place among the prior's errors."""
    size, place = 18 * len(problem.curves), problem.places[parameter]
    return list(range(size + place.start, size + place.stop))
