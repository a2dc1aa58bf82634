"""Non-line-of-sight detection: which anchors are heard by a longer path than the straight one.

One blocked anchor spoils every TDoA that it takes part in, so two of eight can spoil half of all
measurements, and a loss that judges each alone loses its majority. But the fault is an anchor's,
and it only ever lengthens the path. So each small set of suspects is tried in turn, against the
measurements and the predicted position together.
"""

import functools
import itertools

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.uwb.ranges import RangeBuffer
from gptr_ros.solver.problem import Problem

_FEWEST = 8  # measurements that a judgement needs
_SPAN = 0.3  # seconds of measurements that are judged together
_INFLATION = 4.0  # times the predicted covariance, which is too small when it matters
_EXCESS = 5.0  # σ of a blocked anchor's excess path, in metres
_SUSPECTS, _MOST_BLOCKED = 6, 3
_PRICE_NEW, _PRICE_KNOWN = 10.0, 5.0  # in χ², of calling an anchor blocked


class NlosDetector:
    def __init__(self, ranges: RangeBuffer) -> None:
        self._ranges = ranges
        self.blocked = np.zeros(len(ranges.anchors.ids), bool)
        self.checked_until = -np.inf

    def check(
        self, problem: Problem, end: float, position_covariance: Floats
    ) -> tuple[Timeline, Floats] | None:
        """Mark the newest measurements that involve a blocked anchor. Returns them, with their residuals."""
        ranges = self._ranges
        enough = ranges.rows.between(-np.inf, end).times[-_FEWEST:][0]
        recent = ranges.rows.between(min(end - _SPAN, self.checked_until, enough), end)
        if len(recent) < _FEWEST:
            return None
        signs, residuals = ranges.links.signs(recent["links"]), ranges.residuals(problem, recent)
        rays = recent["places"][-1] - ranges.anchors.positions
        self.blocked = find_blocked(
            -residuals, signs, rays, position_covariance, ranges.noise, self.blocked
        )
        recent["blocked"][:] = np.abs(signs) @ self.blocked > 0
        self.checked_until = end
        return recent, residuals


def find_blocked(
    excess: Floats, signs: Floats, rays: Floats, spread: Floats, noise: float, before: Bools
) -> Bools:
    """`excess` is measured less predicted, and `signs` (N, anchors) has each anchor's part in it.

    `rays` lead from the anchors to the tag, whose position has the covariance `spread`.
    """
    count = signs.shape[1]
    heard = np.abs(signs).sum(axis=0) > 0
    most = min(int(heard.sum()) - (4 if signs.sum(axis=1).any() else 5), _MOST_BLOCKED)
    if most < 1:
        return np.zeros(count, bool)

    # Each anchor's own excess, by a fit that lets go of single gross errors.
    weights = np.ones(len(excess))
    for width in np.array([8, 4, 2, 2, 2]) * noise:
        information = signs.T * weights @ signs + 1e-3 * np.eye(count)
        levels = np.linalg.solve(information, signs.T @ (weights * excess))
        weights = 1 / (1 + ((excess - signs @ levels) / width) ** 2)
    directions = rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-6)
    innocent = (
        noise**2 * (np.linalg.inv(information) + np.eye(count))
        + _INFLATION * directions @ spread @ directions.T
    )

    suspects = np.argsort(np.where(heard, -levels, np.inf))[:_SUSPECTS]
    chosen = _subsets(len(suspects), most)
    sets = np.zeros((len(chosen), count), bool)
    sets[:, suspects] = chosen
    pulls = np.linalg.solve(
        innocent + sets[:, None] * np.eye(count) * _EXCESS**2,
        np.tile(levels[:, None], (len(sets), 1, 1)),
    )[..., 0]
    costs = pulls @ levels + sets @ np.where(before, _PRICE_KNOWN, _PRICE_NEW)
    costs[(sets & (pulls < 0)).any(axis=1)] = np.inf  # no path is shorter than the straight one
    return sets[costs.argmin()]


@functools.cache
def _subsets(size: int, most: int) -> Bools:
    return np.array(
        [row for row in itertools.product([False, True], repeat=size) if sum(row) <= most]
    )
