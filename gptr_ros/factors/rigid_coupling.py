"""Two tracks are one rigid body: in pose, in velocity and in acceleration."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.solver.losses import Cauchy
from gptr_ros.trajectory import state

# How far a mount may give, in the order of a state's errors.
_SIGMA = np.repeat([3e-4, 1e-3, 0.02, 0.03, 1.0, 1.0], 3)


class RigidCoupling(Factor):
    """r = (the first track, carried to the mount) ⊟ (the other track), over σ.

    The mount is first_T_other, as a rotation vector and a translation. The loss lets go of a track
    that its own measurements pull away, so a slip does not drag the rest along.
    """

    needs_rates = True
    loss = Cauchy(4.0)

    def __init__(self, times: Floats, track: int, turn: Parameter, shift: Parameter) -> None:
        self.times, self.tracks, self.parameters = times, (0, track), (turn, shift)

    def evaluate(self, *inputs: Floats) -> Evaluation:
        first, other, turn, shift = inputs
        mount = rigid.transform(rigid.rotation_from_vector(turn), shift)
        carried, by_first = state.change_body(first, mount)
        errors = state.difference(carried, other)

        rotation, spin = first[:, state.ROTATION], rigid.hat(first[:, state.OMEGA])
        by_turn, by_shift = np.zeros((2, len(errors), 18, 3))
        by_turn[:, state.D_ROTATION] = np.eye(3)
        by_turn[:, state.D_OMEGA] = rigid.hat(carried[:, state.OMEGA])
        by_turn[:, state.D_ALPHA] = rigid.hat(carried[:, state.ALPHA])
        by_shift[:, state.D_POSITION], by_shift[:, state.D_VELOCITY] = rotation, rotation @ spin
        by_shift[:, state.D_ACCELERATION] = rotation @ (
            rigid.hat(first[:, state.ALPHA]) + spin @ spin
        )

        by_carried = np.tile(np.diag(1 / _SIGMA), (len(errors), 1, 1))
        by_carried[:, :3, :3] = np.linalg.inv(rigid.right_jacobian(errors[:, :3])) / _SIGMA[0]
        return errors / _SIGMA, [
            by_carried @ by_first,
            -np.swapaxes(by_carried, 1, 2),
            by_carried @ by_turn @ rigid.right_jacobian(turn),
            by_carried @ by_shift,
        ]
