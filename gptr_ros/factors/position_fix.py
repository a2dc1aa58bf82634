"""An antenna on the body is where a receiver says."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.trajectory import state


class PositionFix(Factor):
    """r = W (R antenna + p + δ v + δ² a/2 − measured), where a fix shows the moment δ after its stamp."""

    needs_rates = True

    def __init__(
        self, times: Floats, measured: Floats, whiteners: Floats, antenna: Floats, offset: Parameter
    ) -> None:
        self.times, self.parameters = times, (offset,)
        self._measured, self._whiteners, self._antenna = measured, whiteners, antenna

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, (offset,) = inputs
        rotations, velocities, accelerations = (
            states[:, state.ROTATION],
            states[:, state.VELOCITY],
            states[:, state.ACCELERATION],
        )
        places = (
            rotations @ self._antenna
            + states[:, state.POSITION]
            + offset * velocities
            + offset**2 / 2 * accelerations
        )
        by_state = np.zeros((len(states), 3, 18))
        by_state[:, :, state.D_ROTATION] = -rotations @ rigid.hat(self._antenna)
        for block, gain in (
            (state.D_POSITION, 1),
            (state.D_VELOCITY, offset),
            (state.D_ACCELERATION, offset**2 / 2),
        ):
            by_state[:, :, block] = gain * np.eye(3)
        whiteners, by_offset = self._whiteners, (velocities + offset * accelerations)[..., None]
        return (whiteners @ (places - self._measured)[..., None])[..., 0], [
            whiteners @ by_state,
            whiteners @ by_offset,
        ]
