"""The body is inside a box."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state


class BoundingBox(Factor):
    """r = how far the position is outside the box on each axis, over σ. Inside, it says nothing."""

    def __init__(self, times: Floats, box: Floats, sigma: float) -> None:
        """`box` is its lowest corner and its highest."""
        self.times, self._box, self._sigma = times, box, sigma

    def evaluate(self, *inputs: Floats) -> Evaluation:
        positions = inputs[0][:, state.POSITION]
        outside = positions - np.clip(positions, *self._box)
        return outside / self._sigma, [(outside != 0)[..., None] * np.eye(3, 6, 3) / self._sigma]
