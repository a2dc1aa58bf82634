"""Each measurement's σ and robust loss, from how far the last second's agree with one another."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Bools, Floats, Ints
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.sensors.uwb.multipath import FEWEST, core_and_broad
from gptr_ros.sensors.uwb.ranges import NO_SHIFT, RangeBuffer
from gptr_ros.solver.problem import Problem

SPAN = 1.0  # seconds of measurements that are judged together
LOSS_WIDTH = 1.5  # of the Cauchy loss, in σ of the better measurements
_SMOOTHING = 0.2
_LASTING = 0.2  # seconds for which an error from multipath holds


class Agreement(NamedTuple):
    """All in metres, from the residuals of the best fix, so the estimate's own error plays no part."""

    core: float
    """The σ of the better measurements. Beyond a few of these, one is an outlier."""
    white: float
    lasting: float
    """The σ of errors that repeat from one measurement to the next, and so do not average out."""

    def sigma(self, repeats: float, resting: float) -> float:
        """What one measurement is worth, among `repeats` a second from each anchor.

        At rest the same errors last for as long as the body stays.
        """
        return float(
            np.sqrt(self.white**2 + self.lasting**2 * repeats * (_LASTING + resting**2 / _LASTING))
        )


def measure(residuals: Floats, links: Ints, floor: float, blocked: Bools) -> Agreement:
    """`links` tell which residuals come from the same tag and anchors.

    A fix uses up about four anchors, and only the rest can show it wrong. With more of them set
    aside as blocked, good agreement proves less.
    """
    core, broad = (max(sigma, floor) for sigma in core_and_broad(residuals))
    order = np.argsort(links, kind="stable")
    clipped, same = np.clip(residuals[order], -2 * broad, 2 * broad), np.diff(links[order]) == 0
    products = (clipped[1:] * clipped[:-1])[same] if same.any() else np.zeros(1)
    repeated = products.mean() - 2 * broad**2 / np.sqrt(len(products)) * (
        broad > 2 * core
    )  # beyond chance
    # A long tail means that many are wrong, and then the ones that agree may well be wrong together.
    lasting = np.sqrt(max(repeated, 0.0)) * (broad / core) ** 2
    spare, aside = max(len(blocked) - 4, 1), int(blocked.sum())
    lasting = np.hypot(lasting, aside * floor / 2) * spare / max(spare - aside, 1)
    return Agreement(float(core), float(min(broad, 2 * core)), float(lasting))


def since(rows: Timeline, end: float) -> float:
    """The start of the rows that are judged together. A slow radio takes longer to give enough."""
    return float(rows.between(-np.inf, end).times[-2 * FEWEST :].min(initial=end - SPAN))


class Weigher:
    """The loss is widened by a slack, which starts as the prediction's σ and shrinks with each round."""

    def __init__(self, ranges: RangeBuffer) -> None:
        self._ranges, self.slack = ranges, 0.0
        self.poor_times = Timeline()
        self.lasting = 0.0
        """The σ of the errors that repeat, over the last seconds."""

    def weigh(
        self, problem: Problem, span: Timeline, end: float, blocked: Bools, resting: float
    ) -> bool:
        """Returns whether the slack is gone. The body has been `resting` for so many seconds."""
        ranges = self._ranges
        recent = ranges.rows.between(min(since(ranges.rows, end), problem.curve.start), end)
        if not len(recent := recent.where(~recent["blocked"])):
            return True
        shift, residuals = ranges.best_shift(
            problem, recent, NO_SHIFT, wide=max(3 * self.slack, 0.5)
        )
        agreement = measure(residuals, recent["links"], ranges.noise, blocked)
        self.lasting += _SMOOTHING * (min(agreement.lasting, 2 * agreement.white) - self.lasting)
        if core_and_broad(residuals)[1] > ranges.poor:
            self.poor_times.add(
                grid(self.poor_times.times.max(initial=problem.curve.start) + 1e-6, end)
            )
        repeats = len(recent) / max(end - recent.times[0], 0.2) / len(ranges.anchors.ids)
        span["sigmas"][:] = agreement.sigma(repeats, resting)
        span["widths"][:] = np.hypot(
            LOSS_WIDTH * agreement.core, max(self.slack, float(np.linalg.norm(shift)))
        )
        return self.slack < 2 * agreement.core
