"""A time difference of arrival, in metres, between two anchors."""

from gptr_ros.arrays import Floats
from gptr_ros.factors.range import distances
from gptr_ros.solver.factor import Evaluation, Factor


class Tdoa(Factor):
    """r = (|tag − anchor| − |tag − reference| − measured)/σ. In UTIL's words, B is the anchor."""

    def __init__(
        self,
        times: Floats,
        measured: Floats,
        sigmas: Floats,
        tags: Floats,
        anchors: Floats,
        references: Floats,
    ) -> None:
        self.times, self._measured, self._weights = times, measured[:, None], 1 / sigmas[:, None]
        self._tags, self._anchors, self._references = tags, anchors, references

    def evaluate(self, *inputs: Floats) -> Evaluation:
        far, by_far = distances(inputs[0], self._tags, self._anchors)
        near, by_near = distances(inputs[0], self._tags, self._references)
        return (far - near - self._measured) * self._weights, [
            (by_far - by_near) * self._weights[..., None]
        ]
