"""Rotations as arrays, and rigid transforms as 4×4 matrices that chain by name:

world_T_lidar = world_T_body @ body_T_lidar
"""

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats
from gptr_ros.geometry import so3

_IDENTITY = np.eye(4)
_GENERATORS = -np.cross(np.eye(3)[:, None], np.eye(3)).reshape(3, 9)


def hat(vectors: Floats) -> Floats:
    """The matrices of v × ·, for one vector or many."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def rotation_from_quat(quat_xyzw: ArrayLike) -> Floats:
    quat = np.asarray(quat_xyzw, dtype=float)
    quat = quat / np.linalg.norm(quat, axis=-1, keepdims=True)
    skew = hat(quat[..., :3])
    return np.eye(3) + 2 * (quat[..., 3, None, None] * skew + skew @ skew)


def rotation_from_vector(vectors: ArrayLike) -> Floats:
    half = np.asarray(vectors, dtype=float) / 2
    angle = np.linalg.norm(half, axis=-1, keepdims=True)
    return rotation_from_quat(np.concatenate([half * np.sinc(angle / np.pi), np.cos(angle)], -1))


def quat_from_rotation(rotations: Floats) -> Floats:
    """Unit quaternions xyzw with w ≥ 0: the largest row of the matrix 4 q qᵀ."""
    r, trace = rotations, np.trace(rotations, axis1=-2, axis2=-1)
    outer = np.empty((*r.shape[:-2], 4, 4))
    outer[..., :3, :3] = r + np.swapaxes(r, -1, -2) + (1 - trace)[..., None, None] * np.eye(3)
    outer[..., 3, :3] = outer[..., :3, 3] = (
        r[..., (2, 0, 1), (1, 2, 0)] - r[..., (1, 2, 0), (2, 0, 1)]
    )
    outer[..., 3, 3] = 1 + trace
    largest = np.argmax(np.diagonal(outer, axis1=-2, axis2=-1), axis=-1)
    quat = np.take_along_axis(outer, largest[..., None, None], axis=-2)[..., 0, :]
    return quat / np.copysign(np.linalg.norm(quat, axis=-1, keepdims=True), quat[..., 3:])


def unbroken(quats: Floats, after: Floats | None = None) -> Floats:
    """The same rotations (N, 4), each with the sign that is nearer to the one before. They may go on `after` others."""
    if after is not None and len(after):
        return unbroken(np.vstack([after[-1], quats]))[1:]
    flips = np.einsum("ni,ni->n", quats[1:], quats[:-1]) < 0
    return quats * np.append(1, np.where(np.cumsum(flips) % 2, -1, 1))[: len(quats), None]


def vector_from_rotation(rotations: Floats) -> Floats:
    quat = quat_from_rotation(rotations)
    half = np.arctan2(np.linalg.norm(quat[..., :3], axis=-1, keepdims=True), quat[..., 3:])
    return 2 * quat[..., :3] / np.sinc(half / np.pi)


def right_jacobian(vectors: Floats) -> Floats:
    angle, skew = np.linalg.norm(vectors, axis=-1)[..., None, None], hat(vectors)
    third = np.where(
        angle < 1e-3, 1 / 6, (1 - np.sinc(angle / np.pi)) / np.maximum(angle, 1e-3) ** 2
    )
    return np.eye(3) - np.sinc(angle / (2 * np.pi)) ** 2 / 2 * skew + third * skew @ skew


def level(up: Floats) -> Floats:
    """The smallest rotation that turns `up` to +z."""
    x, y, z = up / np.linalg.norm(up)
    return rotation_from_quat([y, -x, 0, 1 + z] if z > -1 + 1e-12 else [1, 0, 0, 0])


def transform(rotation: Floats, translation: ArrayLike = 0.0) -> Floats:
    matrix = _IDENTITY.copy()
    matrix[:3, :3], matrix[:3, 3] = rotation, translation
    return matrix


def transform_from_xyz_rpy(values: ArrayLike) -> Floats:
    """From metres and degrees: roll, pitch and yaw about the fixed x, y and z axes."""
    xyz, rpy = np.asarray(values, dtype=float).reshape(2, 3)
    roll, pitch, yaw = rotation_from_vector(np.diag(np.radians(rpy)))
    return transform(yaw @ pitch @ roll, xyz)


def xyz_rpy_from_transform(a_T_b: Floats) -> Floats:
    r = a_T_b[:3, :3]
    yaw = np.arctan2(r[1, 0], r[0, 0])
    r = rotation_from_vector([0, 0, -yaw]) @ r
    rpy = np.arctan2(-r[1, 2], r[1, 1]), np.arctan2(-r[2, 0], r[0, 0]), yaw
    return np.concatenate([a_T_b[:3, 3], np.degrees(rpy)])


def invert(a_T_b: Floats) -> Floats:
    rotation = a_T_b[:3, :3].T
    return transform(rotation, -rotation @ a_T_b[:3, 3])


def apply(a_T_b: Floats, points_b: Floats) -> Floats:
    return points_b @ a_T_b[:3, :3].T + a_T_b[:3, 3]


def align(source: Floats, target: Floats) -> Floats:
    """The target_T_source that brings matched points closest, with no change of scale."""
    source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
    u, _, vt = np.linalg.svd((target - target_mean).T @ (source - source_mean))
    rotation = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt
    return transform(rotation, target_mean - rotation @ source_mean)


def difference(pose: Floats, reference: Floats) -> Floats:
    """The turn about the parent's axes, and the shift, that lead from the reference to the pose."""
    turn = so3.log((pose[:3, :3] @ reference[:3, :3].T).tolist())
    return np.concatenate([turn, pose[:3, 3] - reference[:3, 3]])
