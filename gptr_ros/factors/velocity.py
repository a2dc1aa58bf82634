"""The body's velocity along its own axes, as a DVL, a radar or optical flow measures it."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state


class Velocity(Factor):
    """r = Rᵀ v − measured, in m/s."""

    needs_rates = True

    def __init__(self, times: Floats, measured: Floats) -> None:
        self.times, self._measured = times, measured

    def evaluate(self, *inputs: Floats) -> Evaluation:
        (states,) = inputs
        body_R_world = np.swapaxes(states[:, state.ROTATION], 1, 2)
        own = (body_R_world @ states[:, state.VELOCITY, :, None])[..., 0]
        by_state = np.zeros((len(states), 3, 18))
        by_state[..., state.D_ROTATION] = rigid.hat(own)
        by_state[..., state.D_VELOCITY] = body_R_world
        return own - self._measured, [by_state]
