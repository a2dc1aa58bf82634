"""Another factor, on a sensor whose place on the body and whose clock are being calibrated."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.trajectory import state

_RATES = [state.OMEGA, state.VELOCITY, state.ALPHA, state.ACCELERATION]


class Mount(NamedTuple):
    """body_T_sensor is a `turn` about the body's axes after a `nominal` rotation, and a `shift`.

    A stamp plus the `offset` is the time on the body's clock.
    """

    turn: Parameter
    shift: Parameter
    offset: Parameter
    nominal: Floats

    def pose(self, turn: Floats, shift: Floats) -> Floats:
        return rigid.transform(rigid.rotation_from_vector(turn) @ self.nominal, shift)


class Mounted(Factor):
    """The factor's times are moved by the `applied` offset. The body is carried through the rest at its rates.

    The Jacobians are exact where none is left, and leave out how the mount changes the sensor's accelerations.
    """

    needs_rates = True

    def __init__(self, factor: Factor, mount: Mount, applied: float, weight: float = 1.0) -> None:
        self.times, self.loss = factor.times + applied, factor.loss
        self.parameters = (*mount[:3], *factor.parameters)
        self._factor, self._mount, self._applied, self._weight = factor, mount, applied, weight

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, turn, shift, (offset,), *others = inputs
        rates = np.pad(states[:, _RATES].reshape(-1, 12), [(0, 0), (0, 6)])
        mount = self._mount.pose(turn, shift)
        own, by_body = state.change_body(
            state.retract(states, (offset - self._applied) * rates), mount
        )
        shown = own if self._factor.needs_rates else np.ascontiguousarray(own[:, :4])
        residuals, (by_own, *by_others) = self._factor.evaluate(shown, *others)
        rows = slice(by_own.shape[2])
        by_state, by_motion = (
            by_own @ by_body[:, rows],
            by_own @ state.by_body_motion(own, np.eye(4))[:, rows],
        )
        by_turn = by_motion[..., :3] @ mount[:3, :3].T @ rigid.right_jacobian(-turn)
        jacobians = (
            by_state,
            by_turn,
            by_motion[..., 3:] @ mount[:3, :3].T,
            by_state @ rates[..., None],
            *by_others,
        )
        return self._weight * residuals, [self._weight * jacobian for jacobian in jacobians]
