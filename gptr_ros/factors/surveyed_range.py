"""A range or a difference of two, to anchors whose places are unknowns."""

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.factors.range import distances
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.solver.losses import Cauchy


class SurveyedRange(Factor):
    """r = (|p − anchor| + delay + offset − measured)/σ. With a reference, its distance and delay are taken off, and
    there is no offset.
    """

    loss = Cauchy(2.5)

    def __init__(
        self,
        times: Floats,
        measured: Floats,
        sigma: float,
        links: Ints,
        places: Parameter,
        offset: Parameter,
        delays: Parameter,
    ) -> None:
        """Each of the `links` has the rows in `places` of an anchor and of a reference, which may be −1."""
        self.times, self.parameters = times, (places, offset, delays)
        self._measured, self._sigma, self._links = measured[:, None], sigma, links

    def evaluate(self, *inputs: Floats) -> Evaluation:
        poses, places, offset, delays = inputs
        rows, is_two_way = np.arange(len(poses)), self._links[:, 1:] < 0
        residuals, by_pose = offset * is_two_way - self._measured, np.zeros((len(rows), 1, 6))
        by_places = np.zeros((len(rows), len(places) // 3, 3))
        by_delays = np.zeros((len(rows), 1, len(delays)))
        for ends, signs in zip(
            self._links.T, (np.ones_like(residuals), is_two_way - 1.0), strict=True
        ):
            lengths, own = distances(poses, np.zeros((len(rows), 3)), places.reshape(-1, 3)[ends])
            residuals, by_pose = (
                residuals + signs * (lengths + delays[ends, None]),
                by_pose + signs[..., None] * own,
            )
            by_delays[rows, :, ends] += signs
            by_places[rows, ends] -= signs * own[:, 0, 3:]
        jacobians = by_pose, by_places.reshape(len(rows), 1, -1), is_two_way[..., None], by_delays
        return residuals / self._sigma, [jacobian / self._sigma for jacobian in jacobians]
