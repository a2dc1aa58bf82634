"""The change of pose between two times, as wheels or another odometry report it."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.solver.losses import Huber, Loss
from gptr_ros.trajectory import state


def steps_between(before: Floats, after: Floats) -> Floats:
    """From poses (N, 4, 3): each turn, and each shift along the axes of the pose half way."""
    turns = rigid.vector_from_rotation(np.swapaxes(before[:, :3], 1, 2) @ after[:, :3])
    halfway = before[:, :3] @ rigid.rotation_from_vector(turns / 2)
    return np.hstack([turns, ((after[:, 3] - before[:, 3])[:, None] @ halfway)[:, 0]])


class RelativePose(Factor):
    """r = (Δt ω, (1 + scale) Δt v) − the step, over σ, for a frame on the body.

    A step is taken at its middle. Accelerations cancel there, so one state predicts it up to a jerk's
    Δt³/24, and the factor couples no two intervals.
    """

    needs_rates = True
    loss: Loss = Huber(3.0)

    def __init__(
        self,
        middles: Floats,
        durations: Floats,
        steps: Floats,
        sigmas: Floats,
        body_T_frame: Floats,
        scale: Parameter,
    ) -> None:
        self.times, self.parameters = middles, (scale,)
        self._rates = steps / durations[:, None]
        self._weights = durations[:, None] / sigmas
        self._mount = body_T_frame

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, (scale,) = inputs
        back, arm = self._mount[:3, :3].T, self._mount[:3, 3]
        body_R_world = np.swapaxes(states[:, state.ROTATION], 1, 2)
        own = (body_R_world @ states[:, state.VELOCITY, :, None])[..., 0]
        velocity = (own + states[:, state.OMEGA] @ rigid.hat(arm)) @ back.T
        rates = np.hstack([states[:, state.OMEGA] @ back.T, (1 + scale) * velocity])

        by_state, by_scale = np.zeros((len(states), 6, 18)), np.zeros((len(states), 6, 1))
        by_state[:, :3, state.D_OMEGA], by_scale[:, 3:, 0] = back, velocity
        by_state[:, 3:, state.D_ROTATION] = back @ rigid.hat(own)
        by_state[:, 3:, state.D_OMEGA] = -back @ rigid.hat(arm)
        by_state[:, 3:, state.D_VELOCITY] = back @ body_R_world
        by_state[:, 3:] *= 1 + scale
        weights = self._weights[..., None]
        return (rates - self._rates) * self._weights, [by_state * weights, by_scale * weights]
