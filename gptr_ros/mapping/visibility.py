"""What has moved leaves points behind in a map. They show as points that rays of other times have passed through.

A view is a small range image along the world's axes, of the sphere folded onto an octahedron.
"""

import math

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Ints1
from gptr_ros.geometry.small import Vec, dot, get, sub
from gptr_ros.kernels.compiled import inline, kernel

SIDE = 96  # cells, of about 2° each
_MARGIN, _MARGIN_PER_METRE = 0.15, 0.02  # by which the rays must pass beyond a point


def empty_view() -> Floats:
    return np.full((SIDE, SIDE), np.inf)


@inline
def _cell(ray: Vec) -> tuple[int, int]:
    size = abs(ray[0]) + abs(ray[1]) + abs(ray[2]) + 1e-9
    u, v = ray[0] / size, ray[1] / size
    if ray[2] < 0:
        u, v = math.copysign(1 - abs(v), u), math.copysign(1 - abs(u), v)
    return min(int((u + 1) * SIDE / 2), SIDE - 1), min(int((v + 1) * SIDE / 2), SIDE - 1)


@kernel
def add_returns(view: Floats2, origin: Floats1, points: Floats2) -> None:
    """Each cell keeps its nearest return."""
    for n in range(len(points)):
        ray = sub(get(points, n, 0), (origin[0], origin[1], origin[2]))
        row, column = _cell(ray)
        view[row, column] = min(view[row, column], math.sqrt(dot(ray, ray)))


@kernel
def free_ranges(view: Floats2) -> Floats2:
    """How far each direction is known to be empty. It takes returns on all sides, or a floor would be seen through."""
    free = np.zeros_like(view)
    for i in range(1, SIDE - 1):
        for j in range(1, SIDE - 1):
            nearest, pairs = view[i, j], 0
            for a, b in (0, 1), (1, 0), (1, 1), (1, -1):
                one, other = view[i + a, j + b], view[i - a, j - b]
                nearest, pairs = min(nearest, one, other), pairs + int(max(one, other) < np.inf)
            if pairs >= 3:
                free[i, j] = (1 - _MARGIN_PER_METRE) * nearest - _MARGIN
    return free


@kernel
def count_seen_through(counts: Ints1, free: Floats2, origin: Floats1, points: Floats2) -> None:
    for n in range(len(points)):
        ray = sub(get(points, n, 0), (origin[0], origin[1], origin[2]))
        row, column = _cell(ray)
        counts[n] += math.sqrt(dot(ray, ray)) < free[row, column]
