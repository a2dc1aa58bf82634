"""The layout of a state, and what can be done to states without knowing the group.

A state is an 8×3 array: the rotation world_R_body in its first three rows, then position, angular
velocity, velocity, angular acceleration and acceleration. Angular rates are in the body frame and
linear ones in the world frame. A pose is the first four rows.

An error or a step is an 18-vector in the same order. It turns the rotation on the right,
R Exp(δθ), and adds to the rest.
"""

import numpy as np

from gptr_ros.arrays import Floats, Floats2, Floats3
from gptr_ros.geometry import rigid, so3
from gptr_ros.geometry.small import IDENTITY, blend, get, get_block, product, put_block, transpose
from gptr_ros.kernels.compiled import kernel

ROTATION = slice(0, 3)
POSITION, OMEGA, VELOCITY, ALPHA, ACCELERATION = 3, 4, 5, 6, 7
D_ROTATION, D_POSITION, D_OMEGA, D_VELOCITY, D_ALPHA, D_ACCELERATION = (
    slice(i, i + 3) for i in range(0, 18, 3)
)


def at_rest(count: int) -> Floats:
    states = np.zeros((count, 8, 3))
    states[:, ROTATION] = np.eye(3)
    return states


def pose_of(state: Floats) -> Floats:
    """world_T_body"""
    return rigid.transform(state[ROTATION], state[POSITION])


@kernel
def retract(states: Floats3, steps: Floats2) -> Floats3:
    """states ⊞ steps"""
    moved = states.copy()
    for n in range(len(states)):
        r = product(get_block(states[n], 0, 0), so3.exp(get(steps, n, 0)))
        # One Newton step keeps rounding from piling up over millions of updates.
        put_block(moved[n], 0, 0, product(r, blend(1.5, IDENTITY, -0.5, product(transpose(r), r))))
        for i in range(3, 18):
            moved[n, 2 + i // 3, i % 3] += steps[n, i]
    return moved


def difference(states: Floats, references: Floats) -> Floats:
    """states ⊟ references"""
    turn = np.swapaxes(references[:, ROTATION], 1, 2) @ states[:, ROTATION]
    rest = (states - references)[:, POSITION:].reshape(len(states), -1)
    return np.hstack([rigid.vector_from_rotation(turn), rest])


def change_world(states: Floats, new_T_old: Floats) -> tuple[Floats, Floats]:
    """The states in another world frame, or each in its own, and the 18×18 Jacobian of each change."""
    rotation, linear = new_T_old[..., :3, :3], [POSITION, VELOCITY, ACCELERATION]
    moved = states.copy()
    moved[:, ROTATION] = rotation @ states[:, ROTATION]
    moved[:, linear] = states[:, linear] @ np.swapaxes(rotation, -1, -2)
    moved[:, POSITION] += new_T_old[..., :3, 3]
    jacobian = np.tile(np.eye(18), (*rotation.shape[:-2], 1, 1))
    for block in D_POSITION, D_VELOCITY, D_ACCELERATION:
        jacobian[..., block, block] = rotation
    return moved, jacobian


def by_world_motion(states: Floats, pivot: Floats | None = None) -> Floats:
    """(N, 18, 6): how states move when the whole world turns about its origin or a pivot, and shifts."""
    jacobians = np.zeros((len(states), 18, 6))
    jacobians[:, D_ROTATION, :3] = np.swapaxes(states[:, ROTATION], 1, 2)
    jacobians[:, D_POSITION, 3:] = np.eye(3)
    for row, block in (
        (POSITION, D_POSITION),
        (VELOCITY, D_VELOCITY),
        (ACCELERATION, D_ACCELERATION),
    ):
        jacobians[:, block, :3] = -rigid.hat(states[:, row])
    if pivot is not None:
        jacobians[:, D_POSITION, :3] += rigid.hat(pivot)
    return jacobians


def by_body_motion(states: Floats, body_T_frame: Floats) -> Floats:
    """(N, 18, 6): how a frame's pose and rates move when the body turns and shifts under it.

    The accelerations' rows are left at zero.
    """
    mount, arm = body_T_frame[:3, :3], body_T_frame[:3, 3]
    turn, shift = mount.T @ np.eye(3, 6), mount.T @ np.hstack([-rigid.hat(arm), np.eye(3)])
    rotation, spin = states[:, ROTATION], rigid.hat(states[:, OMEGA])
    jacobians = np.zeros((len(states), 18, 6))
    jacobians[:, D_ROTATION], jacobians[:, D_POSITION] = turn, rotation @ shift
    jacobians[:, D_OMEGA], jacobians[:, D_VELOCITY] = spin @ turn, rotation @ spin @ shift
    return jacobians


def change_body(states: Floats, old_T_new: Floats) -> tuple[Floats, Floats]:
    """The states of another frame on the same rigid body, and their Jacobians (N, 18, 18)."""
    mount, arm = old_T_new[:3, :3], old_T_new[:3, 3]
    rotation, spin, arm_hat = states[:, ROTATION], rigid.hat(states[:, OMEGA]), rigid.hat(arm)
    swing = spin @ arm
    pull = states[:, ALPHA] @ arm_hat + np.einsum("nij,nj->ni", spin, swing)

    moved = states.copy()
    moved[:, ROTATION] = rotation @ mount
    moved[:, [OMEGA, ALPHA]] = states[:, [OMEGA, ALPHA]] @ mount
    jacobians = np.tile(np.eye(18), (len(states), 1, 1))
    for block in D_ROTATION, D_OMEGA, D_ALPHA:
        jacobians[:, block, block] = mount.T
    for row, block, offset in (
        (POSITION, D_POSITION, arm),
        (VELOCITY, D_VELOCITY, swing),
        (ACCELERATION, D_ACCELERATION, pull),
    ):
        moved[:, row] += (rotation @ offset[..., None])[..., 0]
        jacobians[:, block, D_ROTATION] = -rotation @ rigid.hat(offset)
    jacobians[:, D_VELOCITY, D_OMEGA] = jacobians[:, D_ACCELERATION, D_ALPHA] = -rotation @ arm_hat
    jacobians[:, D_ACCELERATION, D_OMEGA] = -rotation @ (rigid.hat(swing) + spin @ arm_hat)
    return moved, jacobians
