"""Correlative scan matching in the plane, after Olson (2009): try every pose on a grid of turns and shifts.

A pose's cost is the share of the points that miss the map. One that lies where nothing has been seen costs less than
one where rays have passed, or a scan would be drawn back to known ground. A pose is given up as soon as it costs
more than the best.
"""

import math
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3, Ints2
from gptr_ros.kernels.compiled import kernel

_CELL, _BLUR = 0.1, 0.12  # metres: of the grid, and σ of a point's miss
_MOST_POINTS, _REACH = 150, 20.0  # of a scan, and metres to them
_UNSEEN = 0.5  # the cost of a point on new ground
_SURPRISE = 0.015  # the cost of each e-fold of a turn's or a shift's χ² against the guess


class Window(NamedTuple):
    """How far a search reaches from its guess, or how sure that is: in radians and metres."""

    turn: float
    shift: float


class Found(NamedTuple):
    turn: float
    shift: Floats
    miss: float
    """The share of the points that lie on nothing."""


def search(rays: Floats, points: Floats, reach: Window, sigma: Window) -> Found:
    """The turn about the origin, and then the shift, that lay points (N, 2) on the ends of `WallMap.rays`."""
    ranges = np.linalg.norm(points, axis=1)
    points = points[ranges < _REACH]
    if not len(points):
        return Found(0.0, np.zeros(2), 1.0)
    order = np.argsort(np.arange(len(points)) * 0.618034 % 1)[:_MOST_POINTS]  # far ones early too
    half = math.ceil((min(ranges.max(), _REACH) + reach.shift) / _CELL) + 3
    step = float(np.clip(_CELL / np.quantile(ranges, 0.75), 0.008, 0.03))
    turns = step * _outwards(math.ceil(min(reach.turn, np.pi) / step))
    along = _outwards(math.ceil(reach.shift / _CELL))
    shifts = np.stack(np.meshgrid(along, along), axis=-1).reshape(-1, 2)
    shifts = shifts[np.argsort((shifts**2).sum(axis=1), kind="stable")]
    turn, x, y, miss = _best(_misses(rays, half), points[order], turns, shifts, *sigma)
    return Found(turn, _CELL * np.array([x, y]), miss)


def _outwards(count: int) -> np.ndarray:
    """0, 1, −1, 2, −2…"""
    numbers = np.arange(2 * count + 1)
    return (numbers + 1) // 2 * np.where(numbers % 2, 1, -1)


@kernel
def _misses(rays: Floats3, half: int) -> Floats2:
    """For each cell of a square about the origin, the cost of a point at its centre."""
    side = 2 * half + 1
    misses, near = np.full((side, side), _UNSEEN), np.zeros((side, side))
    for n in range(len(rays)):
        x, y = rays[n, 0, 0] / _CELL + half, rays[n, 0, 1] / _CELL + half
        dx, dy = rays[n, 1, 0] / _CELL + half - x, rays[n, 1, 1] / _CELL + half - y
        length = math.hypot(dx, dy)
        for step in range(2, int(length)):
            i, j = round(x + dx * step / length), round(y + dy * step / length)
            if 0 <= i < side and 0 <= j < side:
                misses[i, j] = 1.0
        for i in range(max(int(x) - 2, 0), min(int(x) + 4, side)):
            for j in range(max(int(y) - 2, 0), min(int(y) + 4, side)):
                square = ((i - x) ** 2 + (j - y) ** 2) * (_CELL / _BLUR) ** 2
                near[i, j] = max(near[i, j], max(1 - square / 6, 0.0) ** 3)
    for i in range(side):
        for j in range(side):
            misses[i, j] *= 1 - near[i, j]
    return misses


@kernel
def _best(
    misses: Floats2,
    points: Floats2,
    turns: Floats1,
    shifts: Ints2,
    turn_sigma: float,
    shift_sigma: float,
) -> Floats1:
    """The turn, the shift in cells, and the miss."""
    count, side = len(points), len(misses)
    best, found, cells, flat = np.inf, np.zeros(4), np.empty(count, np.int64), misses.ravel()
    for turn in turns:
        cosine, sine = math.cos(turn), math.sin(turn)
        for n in range(count):
            x, y = points[n, 0] / _CELL, points[n, 1] / _CELL
            i, j = round(cosine * x - sine * y), round(sine * x + cosine * y)
            cells[n] = (i + side // 2) * side + j + side // 2
        for s in range(len(shifts)):
            i, j = shifts[s, 0], shifts[s, 1]
            turned, shifted = (turn / turn_sigma) ** 2, (i * i + j * j) * (_CELL / shift_sigma) ** 2
            cost = surprise = count * _SURPRISE * math.log((1 + turned) * (1 + shifted))
            if cost >= best:
                break
            for n in range(count):
                cost += flat[cells[n] + i * side + j]
                if cost >= best:
                    break
            if cost < best:
                best = cost
                found[0], found[1], found[2], found[3] = turn, i, j, (cost - surprise) / count
    return found
