"""Coarse-to-fine data association.

Each point's σ is widened by its *slack*: how far it may still be from where it belongs. That is the
prediction's uncertainty in an update's first round, and then a share of the point's last move. Rounds
of matching and solving go on until the slack is gone.
"""

import numpy as np

from gptr_ros.arrays import Bools, Floats, norms
from gptr_ros.sensors.timeline import Timeline

_WIDEST_SLACK = 2  # voxels; beyond that the map's cells hold no plane to reach for
_MOSTLY_SLACK = 0.7  # the share of a point's σ from which the slack outweighs the noise
_STILL_LOOSE = 0.15  # the share of such points at which another round is worth its time


class Matcher:
    def __init__(self, range_noise: float) -> None:
        self._range_noise, self._open_from = range_noise, -np.inf

    def open_points(self, span: Timeline, first_round: bool) -> Timeline:
        """Those to match in this update. Older ones that had next to no slack keep their planes."""
        if first_round and len(span):
            self._open_from = span.times[np.argmax(span["slack"] > self._range_noise / 2)]
        return span.between(self._open_from, np.inf)

    def tighten(self, span: Timeline, world: Floats, observed: Floats, first_round: bool) -> None:
        """`observed` projects a move on the directions that the surfaces show."""
        if first_round:
            span["slack"][:] = 0.0
        else:
            moved = norms((world - span["matched_at"]) @ observed)
            span["slack"][:] = np.maximum(moved / 2, span["slack"] / 4)

    def widen(
        self, span: Timeline, rows: Bools, knot_times: Floats, covariances: Floats, voxel: float
    ) -> None:
        """Give new points the slack of the predicted poses, whose covariances are the knots'."""
        variances = np.abs(np.diagonal(covariances, axis1=1, axis2=2))
        turn, shift = (
            np.interp(span.times[rows], knot_times, variances[:, i : i + 3].max(axis=1))
            for i in (0, 3)
        )
        slack = np.sqrt(shift + turn * norms(span["points"][rows]) ** 2)
        span["slack"][rows] = np.minimum(slack, _WIDEST_SLACK * voxel)

    def has_converged(self, span: Timeline) -> bool:
        loose = np.count_nonzero(span["slack"] * norms(span["planes"][:, :3]) > _MOSTLY_SLACK)
        return bool(loose <= _STILL_LOOSE * np.count_nonzero(span["planes"][:, 3]))


def misfit(residuals: Floats) -> float:
    """About one for a good fit. Points without a plane have a residual of zero, and count against it."""
    matched = residuals[residuals != 0]
    rms = np.sqrt(matched @ matched / (len(matched) + 1))
    unmatched = 1 - len(matched) / len(residuals)
    return float(2 * rms + 2 * unmatched**2)


def residuals_of(planes: Floats, world: Floats) -> Floats:
    return np.einsum("ni,ni->n", planes[:, :3], world) + planes[:, 3]
