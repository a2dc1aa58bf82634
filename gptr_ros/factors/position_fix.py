"""The body is where a receiver says."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.trajectory import state


class PositionFix(Factor):
    """r = p + δ v + δ² a/2 − measured, in metres, where a fix shows the moment δ after its stamp."""

    needs_rates = True

    def __init__(self, times: Floats, measured: Floats, offset: Parameter) -> None:
        self.times, self.parameters, self._measured = times, (offset,), measured

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, (offset,) = inputs
        velocities, accelerations = states[:, state.VELOCITY], states[:, state.ACCELERATION]
        places = states[:, state.POSITION] + offset * velocities + offset**2 / 2 * accelerations
        by_state = np.kron([0, 1, 0, offset, 0, offset**2 / 2], np.eye(3))
        by_offset = (velocities + offset * accelerations)[..., None]
        return places - self._measured, [np.tile(by_state, (len(states), 1, 1)), by_offset]
