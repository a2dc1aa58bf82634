"""White noise on jerk: the linear process that the local coordinates follow."""

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats, Se3

Group = Literal["so3xr3", "se3"]
Kinematics = Literal["exact", "approximate"]
Jerk = float | tuple[float, ...]
"""One noise density, one for each axis, or the nine entries of the covariance whose diagonal has their squares."""

_JERKS = 1e-9, 1e9  # densities beyond these would overflow the normal equations

_ORDERS = np.arange(3)
_POWERS = 5 - _ORDERS[:, None] - _ORDERS
_UNIT_COVARIANCE = 1 / (_POWERS * np.outer([2, 1, 1], [2, 1, 1]))


@dataclass(frozen=True)
class MotionModel:
    """A trajectory's hyperparameters. Jerk densities are in rad/s³/√Hz and m/s³/√Hz."""

    dt: float
    group: Group = "so3xr3"
    kinematics: Kinematics = "exact"
    angular_jerk: Jerk = 1.0
    linear_jerk: Jerk = 1.0

    @property
    def se3(self) -> Se3:
        return self.group == "se3" or None

    @property
    def exact(self) -> bool:
        return self.kinematics == "exact"

    @property
    def jerk_covariance(self) -> Floats:
        """6×6, angular and then linear."""
        covariance = np.zeros((6, 6))
        covariance[:3, :3], covariance[3:, 3:] = map(
            _covariance, (self.angular_jerk, self.linear_jerk)
        )
        return covariance

    @functools.cached_property
    def favours_a_heading(self) -> bool:
        """Whether the linear jerk's density changes with a turn about z."""
        (xx, xy, xz), (_, yy, yz), _ = _covariance(self.linear_jerk)
        return bool(xx != yy or xy or xz or yz)

    def whitener(self) -> Floats:
        """The 18×36 matrix that takes an interval's local variables to the prior's residual."""
        return _whitener(self)


def as_jerk(value: ArrayLike) -> Jerk:
    """Raises `ValueError` with the remedy."""
    numbers = np.asarray(value, dtype=float).ravel()
    if len(numbers) not in (1, 3, 9):
        raise ValueError("give one density, one for each axis, or a 3×3 covariance")
    jerk = float(numbers[0]) if len(numbers) == 1 else tuple(numbers.tolist())
    if len(numbers) == 9:
        matrix = numbers.reshape(3, 3)
        if not (
            np.isfinite(matrix).all()
            and np.allclose(matrix, matrix.T, atol=1e-12 * np.abs(matrix).max())
        ):
            raise ValueError("give a symmetric matrix")
        numbers = np.sqrt(np.maximum(np.linalg.eigvalsh(matrix), 0))
    if not ((numbers > _JERKS[0]) & (numbers < _JERKS[1])).all():
        raise ValueError(f"give positive densities, between {_JERKS[0]:g} and {_JERKS[1]:g}")
    return jerk


def _covariance(jerk: Jerk) -> Floats:
    return np.reshape(jerk, (3, 3)) if np.size(jerk) == 9 else np.eye(3) * np.square(jerk)


@functools.lru_cache(maxsize=16)
def _whitener(model: MotionModel) -> Floats:
    residual = np.hstack([-transition(model.dt), np.eye(3)])
    residual[:, 0] = 0  # the base is the chart's origin, wherever it lies
    whitened = np.linalg.solve(np.linalg.cholesky(process_covariance(model.dt)), residual)
    return np.kron(whitened, np.linalg.inv(np.linalg.cholesky(model.jerk_covariance))).astype(float)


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
