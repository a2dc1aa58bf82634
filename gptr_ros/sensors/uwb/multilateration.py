"""A position from a handful of ranges or TDoAs, of which many may be wrong."""

import itertools
import math

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2
from gptr_ros.geometry.small import (
    IDENTITY,
    Vec,
    blend,
    dot,
    get,
    inverse,
    mix,
    put,
    scale,
    sub,
    times,
)
from gptr_ros.kernels.compiled import helper, kernel

ANCHOR, REFERENCE, IS_TDOA, VALUE = slice(0, 3), slice(3, 6), 6, 7  # the columns of a measurement

WIDE = 2.0  # metres of the loss's width, at which nothing is an outlier
MARGIN = 0.5  # metres by which the box reaches beyond the anchors
_OUTSIDE = 0.15  # what a metre outside the box costs each measurement


def box_around(points: Floats) -> Floats:
    """The lowest and highest corner of where a tag is likely to be, with a margin and some depth."""
    centre, half = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2
    return centre + np.outer([-1, 1], np.maximum(half, half.max() / 3) + MARGIN)


def seeds_in(box: Floats) -> Floats:
    return box[0] + (box[1] - box[0]) * np.array(list(itertools.product([0.5, 0.2, 0.8], repeat=3)))


@helper
def residual_at(rows: Floats, n: int, position: Vec) -> tuple[float, Vec]:
    ray, back = sub(position, get(rows, n, 0)), sub(position, get(rows, n, 3))
    far = math.sqrt(dot(ray, ray) + 1e-18)
    near = math.sqrt(dot(back, back) + 1e-18)
    is_tdoa = rows[n, IS_TDOA]
    return far - is_tdoa * near - rows[n, VALUE], mix(1 / far, ray, -is_tdoa / near, back)


@kernel
def range_residuals(rows: Floats2, positions: Floats2) -> Floats1:
    """Predicted less measured, each at its own position or all at one."""
    residuals = np.empty(len(rows))
    for n in range(len(rows)):
        residuals[n] = residual_at(rows, n, get(positions, n % len(positions), 0))[0]
    return residuals


@kernel
def best_fix(rows: Floats2, seeds: Floats2, box: Floats2, wide: float, narrow: float) -> Floats2:
    """The best position, as one row, that descent finds from any seed.

    The Cauchy loss closes in from the `wide` scale to the `narrow` one, by which the results are
    compared. Wrong TDoAs often agree on a place far away, so of near rivals one inside the box wins.
    """
    best, lowest = seeds[:1].copy(), np.inf
    for seed in range(len(seeds)):
        position, width = get(seeds, seed, 0), wide
        for _ in range(12):
            information, gradient = IDENTITY, (0.0, 0.0, 0.0)  # the identity damps
            for n in range(len(rows)):
                residual, g = residual_at(rows, n, position)
                weight = 1 / (1 + (residual / width) ** 2)
                information = blend(
                    1.0, information, weight, (scale(g[0], g), scale(g[1], g), scale(g[2], g))
                )
                gradient = mix(1.0, gradient, weight * residual, g)
            position = sub(position, times(inverse(information), gradient))
            width = max(0.6 * width, narrow)
        cost = 0.0
        for n in range(len(rows)):
            cost += math.log1p((residual_at(rows, n, position)[0] / narrow) ** 2) / len(rows)
        for axis in range(3):
            cost += _OUTSIDE * max(
                box[0, axis] - position[axis], position[axis] - box[1, axis], 0.0
            )
        if cost < lowest:
            lowest = cost
            put(best, 0, 0, position)
    return best
