"""A point on the body is between two parallel planes."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state


class Slab(Factor):
    """r = how far normal · point is outside the limits, over σ. Between them, it says nothing."""

    def __init__(
        self, times: Floats, point: Floats, normal: Floats, limits: Floats, sigma: float
    ) -> None:
        """The `limits` may be infinite, or equal."""
        self.times, self._point, self._normal = times, point, normal
        self._limits, self._sigma = limits, sigma

    def evaluate(self, *inputs: Floats) -> Evaluation:
        (poses,), (low, high) = inputs, self._limits
        normals = self._normal @ poses[:, state.ROTATION]
        heights = (poses[:, state.POSITION] @ self._normal + normals @ self._point)[:, None]
        by_turn = -normals @ rigid.hat(self._point)
        by_pose = np.hstack([by_turn, np.broadcast_to(self._normal, by_turn.shape)])
        by_pose *= ((heights <= low) | (heights >= high)) / self._sigma
        return (heights - np.clip(heights, low, high)) / self._sigma, [by_pose[:, None]]
