"""The body is where a receiver says."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.trajectory import state

_AT_THE_ORIGIN = Parameter("", np.zeros(3), 0.0)


class PositionFix(Factor):
    """r = p + δ v + δ² a/2 + R l − measured, in metres. A fix shows the moment δ after its stamp; l is its arm."""

    needs_rates = True

    def __init__(
        self, times: Floats, measured: Floats, offset: Parameter, arm: Parameter = _AT_THE_ORIGIN
    ) -> None:
        self.times, self.parameters, self._measured = times, (offset, arm), measured

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, (offset,), arm = inputs
        rotations = states[:, state.ROTATION]
        velocities, accelerations = states[:, state.VELOCITY], states[:, state.ACCELERATION]
        places = states[:, state.POSITION] + offset * velocities + offset**2 / 2 * accelerations
        by_state = np.kron([0, 1, 0, offset, 0, offset**2 / 2], np.eye(3))
        by_state = np.tile(by_state, (len(states), 1, 1))
        by_state[:, :, state.D_ROTATION] = -rotations @ rigid.hat(arm)
        by_offset = (velocities + offset * accelerations)[..., None]
        return places + rotations @ arm - self._measured, [by_state, by_offset, rotations]
