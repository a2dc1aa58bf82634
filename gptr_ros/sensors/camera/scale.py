"""How far one camera's scale can be trusted. Only the accelerometer gives it."""

import numpy as np

from gptr_ros.sensors.roles import Inertial
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem

OBSERVED = 0.1  # a relative σ, within which the problem is linear enough to be marginalized
_ABSURD_BIAS = 4.0  # in σ of the bias at the start


def scale_sigma(solution: Solution) -> float:
    """The relative σ of the landmarks' mean inverse depth, each weighted by its precision."""
    columns = solution.problem.landmarks.columns[:, 2]
    covariance = solution.covariances.parameters[np.ix_(columns, columns)]
    weights = 1 / covariance.diagonal()
    mean = weights @ solution.problem.values[columns]
    return float(np.sqrt(weights @ covariance @ weights) / mean) if mean > 0 else np.inf


def bias_hides_scale(problem: Problem, imu: Inertial | None) -> bool:
    """Under a wrong scale the accelerations are wrong, and the accelerometer's bias takes that up."""
    if not (imu and imu.senses_gravity):
        return False
    bias = imu.parameters.accel_bias
    return bool((np.abs(problem.value(bias) - bias.initial) > _ABSURD_BIAS * bias.sigma).any())
