"""The poses at thousands of times, for the price of a few dozen.

The times are gathered into bins of a few milliseconds, none of which straddles a knot. Within a bin, the
pose's twelve numbers follow the parabola through its first, middle and last pose. That is off by a few
microradians in the most violent motion, where a LiDAR's noise is a thousand.
"""

import math
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3, Ints, Ints1
from gptr_ros.geometry.small import Mat, Vec, add, blend, get, get_block, mix, put, times
from gptr_ros.kernels.compiled import inline, kernel
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.interpolation import ON_A_KNOT

_LONGEST = 0.005  # seconds
_FEWEST = 4  # to an interval, whose quintic fewer would not pin down

Parabola = tuple[
    Mat, Mat, Mat, Vec, Vec, Vec
]  # the rotation's three coefficients, and the position's


class Bins(NamedTuple):
    firsts: Ints
    """Each bin's first row, and then the number of rows."""
    nodes: Floats
    """Each bin's first, middle and last time."""
    poses: Floats
    """At the nodes, one after the other."""

    @classmethod
    def of(cls, curve: Curve, at: Floats) -> "Bins":
        """The times are in ascending order."""
        per_interval = max(math.ceil(curve.model.dt / _LONGEST - 1e-6), _FEWEST)
        firsts, nodes = _gather(at, curve.start - ON_A_KNOT, per_interval / curve.model.dt)
        return cls(firsts, nodes, curve.poses(nodes.ravel()))


def undistorted(curve: Curve, at: Floats, points: Floats) -> Floats:
    """As `Curve.to_world`, for a LiDAR's points in order of time."""
    return _to_world(*Bins.of(curve, at), at, points)


@inline
def parabola(poses: Floats, b: int) -> Parabola:
    """In u, which runs from −1 to 1 over the bin."""
    first, middle, last = poses[3 * b], poses[3 * b + 1], poses[3 * b + 2]
    r0, r1, r2 = get_block(first, 0, 0), get_block(middle, 0, 0), get_block(last, 0, 0)
    p0, p1, p2 = get(first, 3, 0), get(middle, 3, 0), get(last, 3, 0)
    return (
        r1,
        blend(-0.5, r0, 0.5, r2),
        blend(-1.0, r1, 1.0, blend(0.5, r0, 0.5, r2)),
        p1,
        mix(-0.5, p0, 0.5, p2),
        mix(-1.0, p1, 1.0, mix(0.5, p0, 0.5, p2)),
    )


@inline
def moved(pose: Parabola, u: float, point: Vec) -> Vec:
    curved = mix(1.0, add(times(pose[1], point), pose[4]), u, add(times(pose[2], point), pose[5]))
    return mix(1.0, add(times(pose[0], point), pose[3]), u, curved)


@kernel
def _gather(at: Floats1, start: float, rate: float) -> tuple[Ints1, Floats2]:
    firsts, count, before = np.empty(len(at) + 1, np.int64), 0, np.nan
    for n in range(len(at)):
        number = np.floor((at[n] - start) * rate)
        if number != before:
            firsts[count], count, before = n, count + 1, number
    firsts[count], nodes = len(at), np.empty((count, 3))
    for b in range(count):
        first, last = at[firsts[b]], at[firsts[b + 1] - 1]
        put(nodes, b, 0, (first, (first + last) / 2, last))
    return firsts[: count + 1], nodes


@kernel
def _to_world(
    firsts: Ints1, nodes: Floats2, poses: Floats3, at: Floats1, points: Floats2
) -> Floats2:
    world = np.empty((len(points), 3))
    for b in range(len(nodes)):
        pose = parabola(poses, b)
        middle = nodes[b, 1]
        rate = 1 / (nodes[b, 2] - nodes[b, 1] + 1e-12)
        for n in range(firsts[b], firsts[b + 1]):
            put(world, n, 0, moved(pose, (at[n] - middle) * rate, get(points, n, 0)))
    return world
