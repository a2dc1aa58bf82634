"""The body tends to stay above its spot: much of a flight or a walk is spent so, and nearly every start and end."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.solver.losses import Cauchy
from gptr_ros.trajectory import state

_SIGMA, _SLOW = 1.0, 0.2  # m/s; the loss lets go of a body that is faster than slow


class Hover(Factor):
    """r = the horizontal velocity over σ. It is too weak to matter while anything measures the position."""

    needs_rates = True
    loss = Cauchy(_SLOW / _SIGMA)

    def __init__(self, times: Floats) -> None:
        self.times = times

    def evaluate(self, *inputs: Floats) -> Evaluation:
        by_state = np.eye(2, 18, state.D_VELOCITY.start) / _SIGMA
        return inputs[0][:, state.VELOCITY, :2] / _SIGMA, [
            np.tile(by_state, (len(self.times), 1, 1))
        ]
