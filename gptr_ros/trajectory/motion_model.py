"""White noise on jerk: the linear process that the local coordinates follow."""

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats, Se3

Group = Literal["so3xr3", "se3"]
Kinematics = Literal["exact", "approximate"]

_ORDERS = np.arange(3)
_POWERS = 5 - _ORDERS[:, None] - _ORDERS
_UNIT_COVARIANCE = 1 / (_POWERS * np.outer([2, 1, 1], [2, 1, 1]))


@dataclass(frozen=True)
class MotionModel:
    """A trajectory's hyperparameters. Jerk densities are in rad/s³/√Hz and m/s³/√Hz."""

    dt: float
    group: Group = "so3xr3"
    kinematics: Kinematics = "exact"
    angular_jerk: float = 1.0
    linear_jerk: float = 1.0

    @property
    def se3(self) -> Se3:
        return self.group == "se3" or None

    @property
    def exact(self) -> bool:
        return self.kinematics == "exact"

    @property
    def jerk_variances(self) -> Floats:
        return np.repeat([self.angular_jerk**2, self.linear_jerk**2], 3)

    def whitener(self) -> Floats:
        """The 18×36 matrix that takes an interval's local variables to the prior's residual."""
        return _whitener(self)


@functools.lru_cache(maxsize=16)
def _whitener(model: MotionModel) -> Floats:
    residual = np.hstack([-transition(model.dt), np.eye(3)])
    residual[:, 0] = 0  # the base is the chart's origin, wherever it lies
    whitened = np.linalg.solve(np.linalg.cholesky(process_covariance(model.dt)), residual)
    return np.kron(whitened, np.diag(model.jerk_variances**-0.5)).astype(float)


def transition(duration: ArrayLike) -> Floats:
    """F, for one axis."""
    t = np.asarray(duration, dtype=float)[..., None, None]
    return np.eye(3) + t * np.eye(3, k=1) + t * t / 2 * np.eye(3, k=2)


def process_covariance(duration: ArrayLike) -> Floats:
    """Q, for one axis and unit density."""
    return _UNIT_COVARIANCE * np.asarray(duration, dtype=float)[..., None, None] ** _POWERS


def bridge_covariance(offset: Floats, dt: float) -> Floats:
    """What the knots at 0 and dt leave unknown at `offset`, for one axis and unit density."""
    s = offset / dt  # in units of dt, Q is well conditioned
    shared = process_covariance(s) @ np.swapaxes(transition(1 - s), -1, -2)
    known = shared @ np.linalg.inv(_UNIT_COVARIANCE) @ np.swapaxes(shared, -1, -2)
    return (process_covariance(s) - known) * dt**_POWERS
