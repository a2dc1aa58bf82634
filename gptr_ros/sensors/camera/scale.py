"""How far one camera's scale can be trusted. Only the accelerometer gives it."""

import numpy as np

from gptr_ros.sensors.roles import Inertial
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem

OBSERVED = 0.1  # a relative σ, within which the problem is linear enough to be marginalized
_ABSURD_BIAS = 4.0  # in σ of the bias at the start
_LONGEST_BLIND = 3.0  # seconds, after which few landmarks are left to correct a guess by


def scale_sigma(solution: Solution) -> float:
    """The relative σ of the landmarks' common scale. Far ones say little of it."""
    columns = solution.problem.landmarks.columns[:, 2]
    rows = 18 * len(solution.problem.curves) + columns
    covariance = solution.elimination.last_covariance[np.ix_(rows, rows)]
    inverse_depths = solution.problem.values[columns]
    weights = np.maximum(inverse_depths, 0.0) / covariance.diagonal()
    mean = weights @ inverse_depths
    return float(np.sqrt(weights @ covariance @ weights) / mean) if mean > 0 else np.inf


class BlindTravel:
    """Travel that leaves the window before any scale is known. It stays linearized at a guess."""

    def __init__(self) -> None:
        self._first = self._last = np.inf
        self._has_had_scale = False

    def note(self, time: float, is_scale_open: bool) -> None:
        """The body is under way."""
        self._has_had_scale |= not is_scale_open
        if not self._has_had_scale:
            self._first, self._last = min(self._first, time), time

    @property
    def is_too_long(self) -> bool:
        return not self._has_had_scale and self._last > self._first + _LONGEST_BLIND


def bias_hides_scale(problem: Problem, imu: Inertial | None) -> bool:
    """Under a wrong scale the accelerations are wrong, and the accelerometer's bias takes that up."""
    if not (imu and imu.senses_gravity):
        return False
    bias = imu.parameters.accel_bias
    return bool((np.abs(problem.value(bias) - bias.initial) > _ABSURD_BIAS * bias.sigma).any())
