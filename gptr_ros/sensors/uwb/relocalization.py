"""Notice that the measurements agree with each other on another place than the estimate's."""

from enum import Enum, auto

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.uwb.ranges import NO_SHIFT, RangeBuffer
from gptr_ros.solver.problem import Problem

WIDE_SEARCH = 2.0  # metres, the first width of the loss in a search with no prediction

_FEW_INLIERS = 0.4  # the share of the measurements, below which the estimate is doubted
_CONFIRMATIONS = 3  # updates in a row that must find a better place
_GOOD_FIT, _FAR = 4, 5  # σ of a measurement: of the better place's residuals, and of its distance


class Consistency(Enum):
    AGREEING = auto()
    DISAGREEING = auto()
    """Most measurements disagree with the estimate."""
    ELSEWHERE = auto()
    """They have kept agreeing on another place."""


class Relocalizer:
    def __init__(self) -> None:
        self.state = Consistency.AGREEING
        self._distances: list[float] = []

    def check(
        self,
        ranges: RangeBuffer,
        problem: Problem,
        recent: Timeline,
        residuals: Floats,
        scatter: float,
    ) -> None:
        """If the estimate suits few measurements, search everywhere, and note a much better place.

        `scatter` is the σ of the measurements among themselves.
        """
        earlier, self._distances = self._distances, []
        if np.mean(np.abs(residuals) < 3 * scatter) >= _FEW_INLIERS:
            self.state = Consistency.AGREEING
            return
        seeds = np.vstack([NO_SHIFT, ranges.seeds - recent["places"][-1]])
        shift, better = ranges.best_shift(problem, recent, seeds, WIDE_SEARCH)
        own, rival = (np.quantile(np.abs(r), 0.7) for r in (residuals, better))
        distance = float(np.linalg.norm(shift))
        if rival < min(_GOOD_FIT * ranges.noise, own / 3) and distance > _FAR * ranges.noise:
            self._distances = [*earlier, distance]
        is_confirmed = len(self._distances) >= _CONFIRMATIONS
        self.state = Consistency.ELSEWHERE if is_confirmed else Consistency.DISAGREEING

    def take_distance(self) -> float:
        """How far off the other place is. The estimate is about to follow."""
        distance, self._distances, self.state = self._distances[-1], [], Consistency.DISAGREEING
        return distance
