"""The body is where a receiver says."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.trajectory import state

_AT_THE_ORIGIN = Parameter("", np.zeros(3), 0.0)


class PositionFix(Factor):
    """r = p + δ v + δ² a/2 + R l − measured, in metres. A fix shows the moment δ after its stamp; l is its arm.

    With `about`, the state is taken that long after each stamp, and δ is what is left of the offset. A large δ
    would let the acceleration absorb the fixes' noise, and so draw the estimate of the offset further out.
    """

    needs_rates = True

    def __init__(
        self,
        times: Floats,
        measured: Floats,
        offset: Parameter,
        arm: Parameter = _AT_THE_ORIGIN,
        about: Floats | float = 0.0,
    ) -> None:
        self.times, self.parameters, self._measured = times + about, (offset, arm), measured
        self._about = np.broadcast_to(about, times.shape)[:, None]

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, offset, arm = inputs
        rotations, rest = states[:, state.ROTATION], offset - self._about
        velocities, accelerations = states[:, state.VELOCITY], states[:, state.ACCELERATION]
        places = states[:, state.POSITION] + rest * velocities + rest**2 / 2 * accelerations
        weights = np.zeros((len(states), 1, 6))
        weights[..., 1], weights[..., 3], weights[..., 5] = 1.0, rest, rest**2 / 2
        by_state = np.kron(weights, np.eye(3))
        by_state[:, :, state.D_ROTATION] = -rotations @ rigid.hat(arm)
        by_offset = (velocities + rest * accelerations)[..., None]
        return places + rotations @ arm - self._measured, [by_state, by_offset, rotations]
