"""Where the odometry's frame lies in a given world: that of the anchors, or of known landmarks.

Odometry runs in the frame that it started in. Six parameters place that frame in the world, and the
factors that measure in the world are read through them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.imu import GRAVITY, gravity_vector
from gptr_ros.factors.reframed import InWorld, placing
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

# σ of a first placing. The shift also takes up what the odometry cannot see.
_SIGMAS = np.repeat([0.2, 100.0], 3)
# Of a LiDAR's own map against the world, in radians and metres a √s.
_DRIFT = np.repeat([2e-4, 4e-3], 3)
# The same a √m. Height drifts most: rays graze the ground, so a slight error in their elevation bends it.
_DRIFT_WITH_TRAVEL = np.array([1e-4, 1e-4, 1e-4, 0.015, 0.015, 0.045])


class WorldAlignment:
    """Where the odometry's frame lies in the world. Whichever sensor can tell first places it roughly."""

    def __init__(
        self,
        by_map: Callable[[], Floats | None] | None = None,
    ) -> None:
        """A prior map places it for good."""
        sigmas = _SIGMAS * (by_map is None)
        self.parameter = Parameter("world_turn_and_shift", np.zeros(6), sigmas, unit="rad, m")
        self._drift, self._by_map, self._leap = np.zeros(6), by_map, 0.0
        self._nominal: Floats | None = None
        self.pivot: Floats = np.zeros(3)

    @property
    def nominal(self) -> Floats | None:
        return self._by_map() if self._by_map else self._nominal

    @property
    def is_pending(self) -> bool:
        """Whether it waits for a sensor to place it."""
        return self._nominal is None and not self._by_map

    def place(self, world_T_solved: Floats, pivot: Floats) -> None:
        self._nominal, self.pivot = world_T_solved, pivot.copy()

    def levelled(self, problem: Problem, tilt: Parameter, sigma: float) -> Problem:
        """Add to the prior that the world's z axis is up, to `sigma`. `tilt` is gravity's."""
        if not self.parameter.free:
            return problem
        centre = replace(problem, values=problem.prior.values)
        up, (gravity, by_tilt) = (
            self.world_T_solved(centre)[2, :3],
            gravity_vector(centre.value(tilt)),
        )
        rows = np.zeros((3, len(problem.prior.quadratic)))
        border = rows[:, 18 * len(problem.curves) :]
        border[:, problem.places[self.parameter]][:, :3] = rigid.hat(up)
        border[:, problem.places[tilt]], border[:, -1] = by_tilt / GRAVITY, up + gravity / GRAVITY
        return problem.constrained(rows / sigma)

    def with_velocity_change(self, problem: Problem, velocity: Floats, sigma: float) -> Problem:
        """Add to the prior that the first knot is where it has just been placed, but faster by `velocity`."""
        rows = np.zeros((6, len(problem.prior.quadratic)))
        rows[:3, state.D_POSITION] = rows[3:, state.D_VELOCITY] = np.eye(3)
        rows[:3, 18 * len(problem.curves) :][:, problem.places[self.parameter]][:, 3:] = np.eye(3)
        ahead = problem.curve.knots[0] - problem.prior.knot[0]
        rows[:, -1] = -np.append(ahead[state.POSITION], ahead[state.VELOCITY] + velocity)
        return problem.constrained(rows / sigma)

    def begin_drifting(self) -> None:
        """As it must under a LiDAR's own map, which the solver takes for exact."""
        self.parameter.walk[:] = self._drift = _DRIFT

    def loosen(self, distance: float) -> None:
        """The odometry has slipped by about this much."""
        self._leap = distance

    def before_slide(self, seconds: float, speed: float = 0.0) -> None:
        """Given the `speed`, a LiDAR's map drifts with the distance too, as it does outdoors."""
        self.parameter.walk[:] = np.hypot(
            self._drift, _DRIFT_WITH_TRAVEL * np.sqrt(speed) * self._drift.any()
        )
        self.parameter.walk[3:] += self._leap / np.sqrt(max(seconds, 1e-3))
        self._leap = 0.0

    def placing(self, values: Floats) -> Floats:
        assert self.nominal is not None
        return placing(self.nominal, self.pivot, values)

    def world_T_solved(self, problem: Problem) -> Floats:
        return self.placing(problem.value(self.parameter))

    def wrap(self, factor: Factor) -> Factor:
        assert self.nominal is not None
        return InWorld(factor, self.parameter, self.nominal, self.pivot)

    def covariances(self, solution: Solution, times: Floats) -> Floats:
        """Of states against the world, along the solver's axes."""
        own = solution.state_covariances(times)
        if not self.parameter.free:
            return own
        pivot = self.pivot - solution.problem.value(self.parameter)[3:]
        by_alignment = state.by_world_motion(solution.problem.curve.states(times), pivot)
        shared = by_alignment @ np.swapaxes(
            solution.shared_covariances(times, self.parameter), 1, 2
        )
        return (
            own
            + shared
            + np.swapaxes(shared, 1, 2)
            + sandwich(by_alignment, solution.covariance(self.parameter))
        )
