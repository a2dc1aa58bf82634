"""Where a stretch of odometry lies among UWB anchors."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.uwb.multilateration import ANCHOR, IS_TDOA, REFERENCE, VALUE

_GOOD_ENOUGH = 0.07  # σ of the heading, in radians


class Stretch(NamedTuple):
    """Measurements, with how long ago each was taken and where the odometry had the tag then, from now."""

    rows: Floats
    ages: Floats
    offsets: Floats
    rates_spread: Floats  # 6×6, of the odometry's velocity and acceleration now


class Fit(NamedTuple):
    cost: float
    world_T_stretch: Floats
    velocity: Floats  # what the odometry's lacks
    heading_sigma: float


def align(
    stretch: Stretch, here: Floats, levels: list[Floats], tilt: float, noise: float, sigma: float
) -> Fit | None:
    """How the offsets lie in the world, once one heading fits clearly best.

    `here` is a rough fix, and each of `levels` a rotation that may stand the odometry upright, to `tilt`.
    `sigma` is what one measurement is worth, given that its `noise` repeats in its neighbours.
    """
    turns = rigid.rotation_from_vector(np.outer(np.arange(6) * np.pi / 3, [0, 0, 1]))
    fits = [
        _fit(stretch, rigid.transform(turn @ level, here), tilt, noise, sigma)
        for level in levels
        for turn in turns
    ]
    best = min(fits, key=lambda fit: fit.cost)
    rivals = (
        fit
        for fit in fits
        if fit.world_T_stretch[:2, :3].ravel() @ best.world_T_stretch[:2, :3].ravel() < 1.7
    )
    clear = all(fit.cost > best.cost + 10 for fit in rivals)
    return best if clear and best.heading_sigma < _GOOD_ENOUGH else None


def _fit(stretch: Stretch, guess: Floats, tilt: float, noise: float, sigma: float) -> Fit:
    """Over a turn, a shift, the odometry's errors of velocity and acceleration, and a range offset."""
    rows, ages, offsets, spread = stretch
    prior = np.diag(np.repeat([tilt, 3.0, 100.0, 1.0, 0.3], [2, 1, 3, 6, 1]) ** -2.0)
    prior[6:12, 6:12] = np.linalg.inv(spread + 1e-6 * np.eye(6))
    bends = np.kron(np.column_stack([-ages, ages**2 / 2])[:, None], np.eye(3))
    values, rotation, two_way = np.zeros(13), guess[:3, :3], 1 - rows[:, IS_TDOA, None]
    for width in noise * np.array([20, 20, 10, 10, 5, 5, 3, 3, 2, 2]):
        arms = (offsets + bends @ values[6:12]) @ rotation.T
        rays = [arms + guess[:3, 3] + values[3:6] - rows[:, side] for side in (ANCHOR, REFERENCE)]
        far, near = (np.linalg.norm(ray, axis=1, keepdims=True) + 1e-9 for ray in rays)
        errors = (far - (1 - two_way) * near + two_way * values[12])[:, 0] - rows[:, VALUE]
        slopes = rays[0] / far - (1 - two_way) * rays[1] / near
        jacobian = np.hstack(
            [np.cross(arms, slopes), slopes, ((slopes @ rotation)[:, None] @ bends)[:, 0], two_way]
        )
        weighted = jacobian.T / (1 + (errors / width) ** 2) / sigma**2
        covariance = np.linalg.inv(weighted @ jacobian + prior)
        step = -covariance @ (weighted @ errors + prior @ values)
        values, rotation = values + step, rigid.rotation_from_vector(step[:3]) @ rotation
        values[2] = 0.0  # no heading is likelier than another
    cost = (width / sigma) ** 2 * np.log1p((errors / width) ** 2).sum() + values @ prior @ values
    return Fit(
        float(cost),
        rigid.transform(rotation, guess[:3, 3] + values[3:6]),
        values[6:9],
        float(covariance[2, 2] ** 0.5),
    )
