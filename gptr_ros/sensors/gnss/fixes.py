"""The fixes that wait in the window, in metres from the datum, each with the weight that experience gives it."""

from collections import deque

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.position_fix import PositionFix
from gptr_ros.geometry import geodesy
from gptr_ros.sensors.gnss.settings import GnssSettings
from gptr_ros.sensors.measurements import Fixes
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.losses import Cauchy
from gptr_ros.trajectory.curve import sandwich

LOSS_WIDTH = 3.0  # σ, of the Cauchy loss
REJECTED = 6.0  # σ
_MEDIAN_SIZE = 1.54  # of a white vector of three
_REMEMBERED, _EAGERNESS = (
    9,
    0.15,
)  # fixes that the scale is judged by, and the share of its error that each takes off


def whiteners(covariances: Floats) -> Floats:
    return np.linalg.inv(np.linalg.cholesky(covariances))


def sizes(errors: Floats, covariances: Floats) -> Floats:
    """In σ."""
    return np.linalg.norm(whiteners(covariances) @ errors[..., None], axis=(1, 2))


def flattery(sizes: Floats) -> float:
    """By how much a stated σ is too small, if errors have these sizes in it. Jumps do not count."""
    return float(np.median(sizes)) / _MEDIAN_SIZE


class FixBuffer:
    def __init__(self, settings: GnssSettings, antenna: Floats, offset_sigma: float) -> None:
        self.antenna, self.datum = antenna, np.array(settings.datum) if settings.datum else None
        self.offset = Parameter("gnss_time_offset", 0.0, offset_sigma, unit="s")
        self.rows = Timeline()
        """`positions`, the `stated` covariances, each one's `scale` on its σ, and the `widths` of its loss."""
        self.scale = 1.0
        self._sizes: deque[float] = deque(maxlen=_REMEMBERED)

    def add(self, times: Floats, fixes: Fixes) -> None:
        self.datum = fixes.places[0] if self.datum is None else self.datum
        self.rows.add(
            times,
            positions=geodesy.to_local(fixes.places, self.datum),
            stated=fixes.covariances,
            scales=np.full(len(times), np.inf),
            widths=np.full(len(times), LOSS_WIDTH),
        )

    def factors(self, span: Timeline, offset: Parameter | None = None) -> list[Factor]:
        """Of the rows that have been weighed."""
        if not (len(span) and len(span := span.where(np.isfinite(span["scales"])))):
            return []
        weights = whiteners(span["stated"]) / span["scales"][:, None, None]
        factor = PositionFix(
            span.times, span["positions"], weights, self.antenna, offset or self.offset
        )
        factor.loss = Cauchy(span["widths"])
        return [factor]

    def weigh(self, span: Timeline, errors: Floats, predicted: Floats) -> None:
        """New fixes, with their errors against a prediction that has these covariances.

        Their σ grows while such errors are larger than the two can explain.
        The loss is as wide as the prediction is unsure.
        """
        stated = self.scale**2 * span["stated"]
        for size in sizes(errors, stated + predicted):
            self._sizes.append(size)
            if len(self._sizes) > 3:
                self.scale = max(
                    self.scale * np.clip(flattery(np.array(self._sizes)), 0.5, 4) ** _EAGERNESS, 1.0
                )
        slack = np.trace(sandwich(whiteners(stated), predicted), axis1=1, axis2=2)
        span["scales"][:], span["widths"][:] = self.scale, LOSS_WIDTH * np.sqrt(1 + slack)
