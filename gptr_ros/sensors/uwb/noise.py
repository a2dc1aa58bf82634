"""How large UWB's errors are from second to second, and how much of them lasts."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints

FEWEST = 20  # measurements that a judgement needs
REST_WORTH = 0.3  # seconds of motion that a whole rest is worth, since its errors never change
_SPAN = 1.0  # seconds that are judged together
_LASTS = 0.17  # seconds that multipath holds, over the number of anchors that share a fix
LOSS_WIDTH = 1.3  # of the Cauchy loss, in σ of the better measurements


def since(times: Floats, end: float) -> float:
    """The start of the measurements before `end` that are judged together. A slow radio's go further back."""
    return float(times[: times.searchsorted(end)][-2 * FEWEST :].min(initial=end - _SPAN))


def _core_and_broad(residuals: Floats) -> tuple[float, float]:
    """The σ of the better residuals, and of most of them, as a normal distribution's quantiles give it."""
    sizes = np.sort(np.abs(residuals))
    return sizes[int(0.35 * len(sizes))] / 0.454, sizes[int(0.7 * len(sizes))] / 1.036


class Errors(NamedTuple):
    """Around each measurement's time."""

    core: Floats
    broad: Floats
    rate: Floats
    lasting: float
    """The share of the variance that repeats from one of a link's measurements to the next."""

    @classmethod
    def of(cls, times: Floats, residuals: Floats, links: Ints, floor: float) -> "Errors":
        centres = np.arange(times[0], times[-1] + _SPAN / 2, _SPAN / 2)
        middles = times.searchsorted(centres)
        firsts = np.minimum(times.searchsorted(centres - _SPAN / 2), middles - FEWEST // 2).clip(0)
        ends = np.maximum(times.searchsorted(centres + _SPAN / 2), middles + FEWEST // 2)
        found = [
            (
                *_core_and_broad(residuals[a:b]),
                len(times[a:b]) / max(float(np.ptp(times[a:b])), _SPAN / 2),
            )
            for a, b in zip(firsts, ends, strict=True)
        ]
        core, broad, rate = (np.interp(times, centres, column) for column in np.transpose(found))
        core = np.maximum(core, floor)
        broad = np.maximum(broad, floor)
        order = np.argsort(links, kind="stable")
        clipped = np.clip(residuals / broad, -2, 2)[order]
        products = (clipped[1:] * clipped[:-1])[np.diff(links[order]) == 0]
        return cls(core, broad, rate, max(float(products.sum()), 0.0) / max(len(products), 1))

    @property
    def sigmas(self) -> Floats:
        """What each measurement is worth, since the errors that last do not average out."""
        return self.broad * np.sqrt(1 + self.lasting * self.rate * _LASTS)

    @property
    def lasting_sigmas(self) -> Floats:
        """Of the errors that repeat."""
        return np.sqrt(self.lasting) * np.minimum(self.core, np.median(self.broad))

    def widths(self, slack: float) -> Floats:
        """Of the loss. It does not follow the worst seconds, in which even the better measurements are wrong."""
        return np.hypot(LOSS_WIDTH * np.minimum(self.core, 2 * np.median(self.core)), slack)
