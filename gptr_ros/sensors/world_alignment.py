"""Where the solver's frame lies in an outside one: that of the anchors, the Earth, a map or motion capture.

Odometry runs in the frame that it started in. Six parameters place that frame in the outside one, and the
factors that measure out there are read through them. With no odometry, one alignment is held at identity.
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


_KNOWN = 1e-3  # σ in radians and metres, of an alignment that has just been let go from identity


class WorldAlignment:
    """It is pending until whichever sensor can tell first places it roughly."""

    def __init__(
        self,
        by_map: Callable[[], Floats | None] | None = None,
        name: str = "world",
    ) -> None:
        """A prior map places it for good."""
        sigmas = _SIGMAS * (by_map is None)
        self.parameter = Parameter(f"{name}_turn_and_shift", np.zeros(6), sigmas, unit="rad, m")
        self.name, self._by_map = name, by_map
        self.tilt_sigma = np.inf
        """Of the frame's z axis against the vertical."""
        self._nominal: Floats | None = None
        self.pivot: Floats = np.zeros(3)
        self.held_until = -np.inf
        """Before this time the solver's frame was this very frame."""
        self.drifts_with_travel = False
        """Whether the body may go so far that a LiDAR's map drifts with the distance too."""
        self._leap = 0.0

    @property
    def nominal(self) -> Floats | None:
        return self._by_map() if self._by_map else self._nominal

    @property
    def is_held(self) -> bool:
        return self.held_until == np.inf

    @property
    def is_placed(self) -> bool:
        return self.nominal is not None

    @property
    def is_pending(self) -> bool:
        """Whether it waits for a sensor to place it."""
        return self._nominal is None and not self._by_map

    def place(self, world_T_solved: Floats, pivot: Floats) -> None:
        self._nominal, self.pivot = world_T_solved, pivot.copy()

    def hold(self) -> None:
        self._nominal, self.held_until = np.eye(4), np.inf
        self._renew(0.0)

    def release(self, problem: Problem, is_known: bool) -> None:
        """The solver's frame becomes an odometry's. Unless the heading `is_known`, it must be placed anew."""
        self._nominal = np.eye(4) if is_known else None
        self.pivot, self.held_until = problem.first_pose[:3, 3], problem.curve.start
        self._renew(_KNOWN if is_known else _SIGMAS)

    def _renew(self, sigmas: Floats | float) -> None:
        self.parameter = Parameter(self.parameter.name, np.zeros(6), sigmas, unit="rad, m")

    def levelled(self, problem: Problem, tilt: Parameter, level: Floats) -> Problem:
        """Add to the prior that the frame's z axis is up. `tilt` is gravity's, and `level` the IMU's."""
        if not (self.parameter.free and self.tilt_sigma < np.inf):
            return problem
        centre = replace(problem, values=problem.prior.values)
        up = self.world_T_solved(centre)[2, :3]
        down, by_tilt = (level.T @ part / GRAVITY for part in gravity_vector(centre.value(tilt)))
        rows = np.zeros((3, len(problem.prior.quadratic)))
        border = rows[:, 18 * len(problem.curves) :]
        border[:, problem.places[self.parameter]][:, :3] = rigid.hat(up)
        border[:, -1] = up + down
        if tilt in problem.places:
            border[:, problem.places[tilt]] = by_tilt
        return problem.constrained(rows / max(self.tilt_sigma, _KNOWN))

    def with_velocity_change(self, problem: Problem, velocity: Floats, sigma: float) -> Problem:
        """Add to the prior that the first knot is where it has just been placed, but faster by `velocity`."""
        rows = np.zeros((6, len(problem.prior.quadratic)))
        rows[:3, state.D_POSITION] = rows[3:, state.D_VELOCITY] = np.eye(3)
        rows[:3, 18 * len(problem.curves) :][:, problem.places[self.parameter]][:, 3:] = np.eye(3)
        ahead = problem.curve.knots[0] - problem.prior.knot[0]
        rows[:, -1] = -np.append(ahead[state.POSITION], ahead[state.VELOCITY] + velocity)
        return problem.constrained(rows / sigma)

    def loosen(self, distance: float) -> None:
        """The odometry has slipped by about this much."""
        self._leap = distance

    def before_slide(self, seconds: float, speed: float, is_beside_map: bool) -> None:
        """It must drift beside a LiDAR's own map, which the solver takes for exact."""
        with_travel = _DRIFT_WITH_TRAVEL * np.sqrt(speed) if self.drifts_with_travel else 0.0
        self.parameter.walk[:] = np.hypot(_DRIFT, with_travel) if is_beside_map else 0.0
        self.parameter.walk[3:] += self._leap / np.sqrt(max(seconds, 1e-3))
        self._leap = 0.0

    def placing(self, values: Floats) -> Floats:
        assert self.nominal is not None
        return placing(self.nominal, self.pivot, values)

    def world_T_solved(self, problem: Problem) -> Floats:
        return self.placing(problem.value(self.parameter))

    def wrap(self, factor: Factor) -> Factor:
        assert self.nominal is not None
        if self.is_held:
            return factor
        return InWorld(factor, self.parameter, self.nominal, self.pivot)

    def covariances(self, solution: Solution, times: Floats) -> Floats:
        """Of states against the world, along the solver's axes."""
        own = solution.state_covariances(times)
        if self.parameter not in solution.problem.places:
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
