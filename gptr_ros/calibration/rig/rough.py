"""First guesses from nothing: a sensor's rotation and clock, from how its turns compare with the gyro's."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Floats, Ints
from gptr_ros.calibration.start import Inertial
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.sensors.clock_offset import MOST_UNEXPLAINED, search, slid, unexplained
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

REACH = 0.6  # seconds of offset that are tried
CUBE = [
    turn
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1.0, -1.0), repeat=3)
    if np.linalg.det(turn := np.eye(3)[list(order)] * signs) > 0
]
"""The 24 rotations of a cube. Any other is within 63° of one."""

_STEP, _FORCE_STEP = 0.1, 0.5  # seconds over which turns, and forces, are compared
_LEAST_TURNING = 0.02  # rad/s
_NEAR, _FAR = 0.15, 0.6  # seconds between two images: for a wide reach, and then for precision
_MOST_PAIRS, _RAYS = 80, 30  # and the rays of each
_EPIPOLAR_MISS = 0.01  # radians, of a typical ray once the rotation is right


class Rough(NamedTuple):
    rotation: Floats
    offset: float


def of_path(name: str, path: Curve, heard: Floats, imu: Inertial, given: Floats) -> Rough:
    """For a sensor with a path of its own, which holds near the `heard` times. What is open stays as `given`."""
    begins = np.arange(
        max(path.start, imu.times[0]) + REACH, min(path.end, imu.times[-1]) - REACH, _STEP
    )
    begins = begins[
        np.diff(heard.searchsorted([begins - _FORCE_STEP, begins + _FORCE_STEP]), axis=0)[0] > 0
    ]
    if len(begins) < 20:
        raise InputError(
            f"{name} and the IMU share too little time. Put them on one clock, or set its time_offset."
        )
    spans = begins[:, None] + [0, _STEP]
    first, second = (path.poses(times)[:, state.ROTATION] for times in spans.T.copy())
    omega = rigid.vector_from_rotation(np.swapaxes(first, 1, 2) @ second) / _STEP
    omega -= omega.mean(axis=0)
    if np.sqrt(3 * np.mean(omega**2)) < _LEAST_TURNING:
        return Rough(given, 0.0)

    def gyros(offsets: Floats | float) -> Floats:
        rates = slid(imu.times, imu.gyro, spans, -offsets)
        return rates - rates.mean(axis=-2, keepdims=True)

    best = search(lambda offsets: unexplained(gyros(offsets), omega), REACH, 0.004)
    if best.misfit > MOST_UNEXPLAINED:
        raise InputError(
            f"The gyro does not follow the turns of {name} at any offset up to {REACH:g} s. "
            "Check that both are on one rigid body and one clock, and that the gyro's axes are right-handed."
        )
    # Turns about one axis leave the rotation free about it. The changing forces then tell.
    wide = begins[:, None] + [0, _FORCE_STEP]
    before, after = (path.states(times) for times in np.minimum(wide.T, path.end).copy())
    pushes = (
        (after - before)[:, state.VELOCITY, None] @ path.poses(wide.mean(axis=1))[:, state.ROTATION]
    )[:, 0]
    forces = slid(imu.times, imu.accel, wide, -best.seconds)
    turns = _normalized(gyros(best.seconds).T @ omega)
    is_about_one_axis = np.linalg.svd(turns, compute_uv=False)[1] < 0.05
    evidence = turns + 0.05 * is_about_one_axis * _normalized(
        (forces - forces.mean(axis=0)).T @ pushes
    )
    return Rough(nearest_rotation(evidence + 1e-5 * given), best.seconds)


def of_rays(
    name: str, times: Floats, ids: Ints, rays: Floats, imu: Inertial, given: Floats
) -> Rough:
    """For a camera. Under the right rotation, each two images' rays lie in planes that share a line: the baseline."""
    stamps, pairs = _image_pairs(times, ids, rays, imu, _NEAR)
    if len(stamps) < 15:
        raise InputError(
            f"{name} has too few tracks in the IMU's time. Check the light, the texture and the clocks."
        )

    def misses(values: Floats) -> Floats:
        """Of a rotation vector, an offset and the gyro's bias."""
        mount, (begins, ends) = rigid.rotation_from_vector(values[:3]), stamps.T + values[3]
        turns = np.swapaxes(imu.attitudes(begins), 1, 2) @ imu.attitudes(ends)
        turns = turns @ rigid.rotation_from_vector(np.outer(begins - ends, values[4:]))
        normals = np.cross(pairs[:, 0], pairs[:, 1] @ np.swapaxes(mount.T @ turns @ mount, 1, 2))
        weights = 1 / (1e-6 + np.sum(normals**2, axis=2, keepdims=True))
        for _ in range(3):
            baselines = np.linalg.eigh(np.swapaxes(weights * normals, 1, 2) @ normals)[1][..., :1]
            weights = 1 / (1 + (normals @ baselines / _EPIPOLAR_MISS) ** 2) ** 2
        return np.append(np.abs(normals @ baselines), 0.02 * values[4:])

    def refined(values: Floats, evaluations: int) -> tuple[float, list[float]]:
        found = scipy.optimize.least_squares(
            misses, values, loss="cauchy", f_scale=_EPIPOLAR_MISS / 2, max_nfev=evaluations
        )
        return float(found.cost), found.x.tolist()

    rotations = rigid.vector_from_rotation(np.array(CUBE) @ given)
    starts = (
        np.array([*each, offset, 0, 0, 0])
        for each in rotations
        for offset in np.linspace(-0.3, 0.3, 5)
    )
    likely = sorted(
        starts, key=lambda values: np.minimum(misses(values), 3 * _EPIPOLAR_MISS).sum()
    )[:12]
    found = np.array(refined(np.array(min(refined(values, 8) for values in likely)[1]), 30)[1])
    if len((wider := _image_pairs(times, ids, rays, imu, _FAR))[0]) > len(stamps) / 2:
        stamps, pairs = wider
        found = np.array(refined(found, 30)[1])
    if np.median(misses(found)) > _EPIPOLAR_MISS:
        raise InputError(
            f"The gyro does not follow the turns of {name}. "
            "Check the intrinsics, the gyro's unit, and that both are on one rigid body and one clock."
        )
    return Rough(rigid.rotation_from_vector(found[:3]), float(found[3]))


def nearest_rotation(matrix: Floats) -> Floats:
    u, _, vt = np.linalg.svd(matrix)
    return np.asarray(u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt)


def _normalized(products: Floats) -> Floats:
    return products / (np.linalg.norm(products, 2) + 1e-30)


def _image_pairs(
    times: Floats, ids: Ints, rays: Floats, imu: Inertial, apart: float
) -> tuple[Floats, Floats]:
    """Their stamps (P, 2), and the rays that they share (P, 2, ·, 3)."""
    frames, firsts = np.unique(times, return_index=True)
    edges, stamps, pairs = np.append(firsts, len(times)), [], []
    inside = np.flatnonzero(
        (frames > imu.times[0] + REACH) & (frames < min(imu.times[-1], frames[-1]) - REACH)
    )
    for a in inside[:: len(inside) // _MOST_PAIRS + 1]:
        b = frames.searchsorted(frames[a] + apart - 1e-3)
        first, second = (ids[edges[i] : edges[i + 1]] for i in (a, b))
        _, own, other = np.intersect1d(first, second, return_indices=True)
        if len(own) >= _RAYS // 3:
            rows = np.arange(_RAYS) * len(own) // _RAYS
            stamps.append(frames[[a, b]])
            pairs.append([rays[edges[a] + own[rows]], rays[edges[b] + other[rows]]])
    return np.array(stamps), np.array(pairs)
