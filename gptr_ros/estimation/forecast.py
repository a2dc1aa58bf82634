"""The state right now, between two updates of the window."""

import copy

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.body import Body
from gptr_ros.sensors.roles import SampleBuffer
from gptr_ros.solver.levenberg_marquardt import Solution, solve
from gptr_ros.solver.marginalization import posterior_at
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich


class Forecast:
    """Carries one solution forward: by the motion prior alone, or with the IMU samples since.

    It shares nothing that changes with the estimator, so another thread may use it.
    """

    def __init__(self, solution: Solution, end: float, body: Body, drift: Floats) -> None:
        self._solution, self.end, self._drift = solution, end, drift
        self._window = solution.problem.curve
        self.given_T_solved = body.given_T_solved(solution.problem)
        self._alignment = None if body.awaits_world else copy.copy(body.platform.world)
        self._imu_factors = body.imu.propagator() if body.imu else None
        self._track_T_body = body.track_T_body(solution.problem)
        self._body_covariance = body.mount_covariance(solution)
        # The samples between this knot and `end` are used again: a few hundredths of a second.
        knot = int(solution.problem.curve.intervals(np.array([end]))[0])
        self._problem = posterior_at(solution, knot)

    def leave_out_imu(self) -> None:
        self._imu_factors = None

    def advance(self, samples: SampleBuffer, until: float) -> None:
        start = self._problem.curve.start
        if self._imu_factors and until > start:
            samples.forget_before(start)
            factors = self._imu_factors(samples, start, until + 1e-7)
            self._solution = solve(
                self._problem.extended(until), factors, iterations=3, tolerance=1e3
            )
            self._problem = self._solution.problem

    @property
    def start(self) -> float:
        """The earliest time that it can tell of."""
        return self._solution.problem.curve.start

    def pose(self, time: float, body_T_frame: Floats) -> Floats | None:
        """In the given world, if there is one. It reaches back as far as the window does."""
        if time < self._window.start:
            return None
        curve = self._window if time < self.start else self._solution.problem.curve
        pose = state.pose_of(curve.poses(np.array([time]))[0]) @ self._track_T_body @ body_T_frame
        return pose if self.given_T_solved is None else self.given_T_solved @ pose

    def states(self, times: Floats, body_T_frame: Floats) -> tuple[Floats, Floats]:
        """The states of a frame on the body, and their covariances with drift and mount included."""
        track = self._solution.problem.curve.states(times)
        spread = (
            self._alignment.covariances(self._solution, times)
            if self._alignment
            else self._solution.state_covariances(times)
        )
        spread = spread + sandwich(state.by_world_motion(track), self._drift)
        states, jacobians = state.change_body(track, self._track_T_body @ body_T_frame)
        spread = sandwich(jacobians, spread)
        if self._body_covariance.any():
            spread += sandwich(state.by_body_motion(states, body_T_frame), self._body_covariance)
        if self.given_T_solved is None:
            return states, spread
        states, jacobian = state.change_world(states, self.given_T_solved)
        return states, sandwich(jacobian, spread)
