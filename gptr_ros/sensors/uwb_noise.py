"""How far the last second's UWB measurements agree with one another."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Bools, Floats, Ints

SPAN = 1.0  # seconds of measurements that are judged together
_LASTING = 0.5  # seconds for which an error from multipath holds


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
    sizes = np.sort(np.abs(residuals))
    core = max(sizes[int(0.35 * len(sizes))] / 0.454, floor)  # as a normal distribution's quantiles
    broad = max(sizes[int(0.7 * len(sizes))] / 1.036, floor)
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
