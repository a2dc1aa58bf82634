"""Notice that the measurements agree with each other on another place than the estimate's."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.uwb.multilateration import WIDE
from gptr_ros.sensors.uwb.ranges import NO_SHIFT, RangeBuffer
from gptr_ros.solver.problem import Problem

_FEW_INLIERS = 0.4  # the share of the measurements, below which the estimate is doubted
_CONFIRMATIONS = 3  # updates in a row that must find a better place
_GOOD_FIT, _FAR = 4, 5  # σ of a measurement: of the better place's residuals, and of its distance


class Relocalizer:
    def __init__(self) -> None:
        self._distances: list[float] = []

    def agrees(
        self,
        ranges: RangeBuffer,
        problem: Problem,
        recent: Timeline,
        residuals: Floats,
        scatter: float,
    ) -> bool:
        """If the estimate suits few measurements, search everywhere, and note a much better place.

        `scatter` is the σ of the measurements among themselves.
        """
        earlier, self._distances = self._distances, []
        if np.mean(np.abs(residuals) < 3 * scatter) >= _FEW_INLIERS:
            return True
        seeds = np.vstack([NO_SHIFT, ranges.seeds - recent["places"][-1]])
        shift, better = ranges.best_shift(problem, recent, seeds, WIDE)
        own, rival = (np.quantile(np.abs(r), 0.7) for r in (residuals, better))
        distance = float(np.linalg.norm(shift))
        if rival < min(_GOOD_FIT * ranges.noise, own / 3) and distance > _FAR * ranges.noise:
            self._distances = [*earlier, distance]
        return False

    def take_distance(self) -> float:
        """How far off the other place is, once it is confirmed and the estimate is to follow. Else zero."""
        if len(self._distances) < _CONFIRMATIONS:
            return 0.0
        distance, self._distances = self._distances[-1], []
        return distance
