"""A tag on the floor, which hears the anchors on the floor only by way of the ceiling.

Their straight paths graze the floor and fade. Those measurements are then metres too long, and agree
with the rest on a place high above the room. There are too many of them to be outvoted.
That takes TDoA: two-way ranges to the high anchors would contradict such a place.
"""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.slab import Slab
from gptr_ros.sensors.replay import near
from gptr_ros.sensors.timeline import TICK, Timeline
from gptr_ros.sensors.uwb.multilateration import (
    ANCHOR,
    IS_TDOA,
    MARGIN,
    REFERENCE,
    WIDE,
    range_residuals,
)
from gptr_ros.sensors.uwb.path_fit import closing_in
from gptr_ros.sensors.uwb.ranges import RangeBuffer
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem

NEAR = 1.2  # metres of height, from which a tag cannot have reached the floor since the last update
_LOW, _HIGH = 0.5, 1.5  # metres from the floor, at z = 0, of the anchors on it and above it
_FEWEST = 3  # anchors of each sort
_LEAST_DETOUR = 1.0  # metres; ordinary multipath adds less
_CLEAN = 1.5  # times the stated noise, up to which a fix needs no other explanation
_HEIGHT_SIGMA = 0.3  # metres, at each tick
_DAMPING = 0.1  # in measurements


def find_detours(
    ranges: RangeBuffer, problem: Problem, span: Timeline, rival: Floats | None = None
) -> bool:
    """Whether the tag is on the floor. If so, each row is given what the reflections add to it.

    It is if most low anchors read further off than they would from any height among the anchors.
    With no estimate to say that it is near the floor, it must also beat the residuals of the `rival` fix.
    """
    span["detours"][:] = 0.0
    anchors, signs = ranges.anchors.positions, ranges.links.signs(span["links"])
    heard = signs.any(axis=0)
    low, high = heard & (np.abs(anchors[:, 2]) < _LOW), heard & (anchors[:, 2] > _HIGH)
    if min(low.sum(), high.sum()) < _FEWEST or not span["geometry"][:, IS_TDOA].all():
        return False
    rows, guess = ranges.without_offsets(problem, span), anchors[low].mean(axis=0)
    place, detours, residuals = _fit(rows, signs[:, low], guess, ranges.noise)
    top = np.append(place[:2], ranges.box[1, 2] - MARGIN)
    longer = np.linalg.norm(anchors - top, axis=1) - np.linalg.norm(anchors - place, axis=1)
    by_height = longer[low] - longer[high].mean()
    if np.mean(detours > np.maximum(by_height, _LEAST_DETOUR)) <= 0.5:
        return False
    if rival is not None and _size(rival) < max(_size(residuals), _CLEAN * ranges.noise):
        return False
    span["detours"][:] = signs[:, low] @ detours
    return True


def held_down(ranges: RangeBuffer, rows: Timeline, ticks: Floats) -> list[Factor]:
    """For the times on the floor, whose height is known better than their place."""
    times = ticks[near(rows.times[rows["detours"] != 0], ticks, TICK)]
    tag, up = ranges.tags.mean(axis=0), np.eye(3)[2]
    return [Slab(times, tag, up, np.array([0, _LOW / 2]), _HEIGHT_SIGMA)] if len(times) else []


def _fit(rows: Floats, signs: Floats, guess: Floats, noise: float) -> tuple[Floats, Floats, Floats]:
    """The place at the guess's height, the detour of each anchor in `signs`, and the residuals."""
    place, detours = guess.copy(), np.zeros(signs.shape[1])
    for width in closing_in(2 * WIDE, 2 * noise):
        residuals = range_residuals(rows, place[None]) + signs @ detours
        far, back = (_unit(place - rows[:, end]) for end in (ANCHOR, REFERENCE))
        jacobian = np.hstack([(far - back)[:, :2], signs])
        weighed = jacobian.T / (1 + (residuals / width) ** 2)
        information = weighed @ jacobian + _DAMPING * np.eye(len(weighed))
        step = np.linalg.solve(information, weighed @ residuals)
        place[:2], detours = place[:2] - step[:2], detours - step[2:]
    return place, detours, residuals


def _unit(rays: Floats) -> Floats:
    return rays / (np.linalg.norm(rays, axis=1, keepdims=True) + 1e-9)


def _size(residuals: Floats) -> float:
    return float(np.quantile(np.abs(residuals), 0.7))
