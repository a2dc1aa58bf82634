"""Another factor, shown a frame on the body in place of the track, or another world."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.trajectory import state


class _Reframed(Factor):
    needs_rates = True

    def __init__(self, factor: Factor, own: Sequence[Parameter]) -> None:
        self.times, self.landmarks, self.loss = factor.times, factor.landmarks, factor.loss
        self.parameters, self._factor, self._count = (*own, *factor.parameters), factor, len(own)

    def evaluate(self, *inputs: Floats) -> Evaluation:
        # The features of one image share a state.
        new = np.diff(self.times, prepend=-np.inf) > 0
        which, own = np.cumsum(new) - 1, 1 + self._count
        states, by_inputs = self._change(inputs[0][new], *inputs[1:own])
        shown = states[which] if self._factor.needs_rates else states[which, :4]
        residuals, (by_state, *others) = self._factor.evaluate(shown, *inputs[own:])
        chained = [by_state @ j[which, : by_state.shape[2]] for j in by_inputs]
        return residuals, [*chained, *others]

    @abstractmethod
    def _change(self, states: Floats, *values: Floats) -> tuple[Floats, list[Floats]]: ...


class OnBody(_Reframed):
    """body_T_track is a turn on top of a nominal rotation, and a shift. Its change of the accelerations is left out."""

    def __init__(self, factor: Factor, turn: Parameter, shift: Parameter, nominal: Floats) -> None:
        super().__init__(factor, (turn, shift))
        self._nominal = nominal

    def _change(self, states: Floats, *values: Floats) -> tuple[Floats, list[Floats]]:
        turn, shift = values
        rotation = self._nominal @ rigid.rotation_from_vector(turn)
        body, by_track = state.change_body(states, rigid.invert(rigid.transform(rotation, shift)))
        by_motion = -state.by_body_motion(body, np.eye(4))
        by_turn = np.vstack([np.eye(3), rigid.hat(shift)]) @ rotation @ rigid.right_jacobian(turn)
        return body, [by_track, by_motion @ by_turn, by_motion[..., 3:]]


def placing(nominal: Floats, pivot: Floats, values: Floats) -> Floats:
    """world_T_solved, or several: a shift, a turn about the pivot, and then the nominal transform.

    The shift comes first, so that it can take up the error of a degenerate odometry without changing the turn's lever.
    """
    rotations = rigid.rotation_from_vector(values[..., :3])
    moves = np.tile(np.eye(4), (*values.shape[:-1], 1, 1))
    moves[..., :3, :3] = rotations
    moves[..., :3, 3] = pivot + (rotations @ (values[..., 3:] - pivot)[..., None])[..., 0]
    return nominal @ moves


class InWorld(_Reframed):
    """The world lies as `placing` says, with the six values of `alignment`."""

    def __init__(
        self, factor: Factor, alignment: Parameter, nominal: Floats, pivot: Floats
    ) -> None:
        super().__init__(factor, (alignment,))
        self._nominal, self._pivot = nominal, pivot

    def _change(self, states: Floats, *values: Floats) -> tuple[Floats, list[Floats]]:
        (alignment,) = values
        moved, by_state = state.change_world(states, placing(self._nominal, self._pivot, alignment))
        by_alignment = by_state @ state.by_world_motion(states, self._pivot - alignment[3:])
        by_alignment[..., :3] = by_alignment[..., :3] @ rigid.right_jacobian(alignment[:3])
        return moved, [np.broadcast_to(by_state, (len(states), 18, 18)), by_alignment]
