"""A landmark, at its own time, appears at a pixel of a camera on the body."""

import math
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3, Ints, Ints1
from gptr_ros.factors.square_root import square_root
from gptr_ros.geometry import rigid
from gptr_ros.geometry.cameras import BY_INTRINSICS, PIXEL, WIDTH, CameraModel, project
from gptr_ros.geometry.small import cross, get, get_block, put, scale, sub, times, transposed_times
from gptr_ros.kernels.compiled import kernel
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.trajectory import state

_UNSEEN = 1e6  # the squared residual of a landmark that the lens cannot see
_GLOBAL_SHUTTER = Parameter("", 0.0, 0.0)


class CameraParameters(NamedTuple):
    """The mount is track_T_camera: a rotation vector on top of a nominal rotation, and a translation.

    A stamp plus `time_offset` is the time on the trajectory's clock.
    """

    turn: Parameter
    shift: Parameter
    time_offset: Parameter
    intrinsics: Parameter


class CameraView(NamedTuple):
    """A camera, and the point about which its parameters are written."""

    model: CameraModel
    parameters: CameraParameters
    rotation: Floats
    applied_offset: float  # what the factor's times already include
    readout: Parameter = _GLOBAL_SHUTTER  # those times include its initial value

    def heights(self, pixels: Floats) -> Floats:
        """How far below the middle row each pixel is, as a share of the image."""
        return pixels[:, 1] / self.model.height - 0.5

    def delays(self, pixels: Floats, offset: Floats, readout: Floats) -> Floats:
        """How long after the factor's times these pixels were exposed."""
        return (
            offset - self.applied_offset + (readout - self.readout.initial) * self.heights(pixels)
        )

    def poses(
        self, states: Floats, turn: Floats, shift: Floats, offset: Floats
    ) -> tuple[Floats, list[Floats]]:
        """The camera's poses, and their Jacobians by the state, turn, shift and time offset.

        The body is carried through what is left of the offset at its present rates.
        """
        delay, omega = offset[0] - self.applied_offset, states[:, state.OMEGA]
        mount = self.rotation @ rigid.rotation_from_vector(turn)
        ahead: Floats = np.eye(3)
        by_spin = ahead
        if delay:
            ahead = rigid.rotation_from_vector(delay * omega)
            by_spin = rigid.right_jacobian(delay * omega)
        body, poses = states[:, state.ROTATION] @ ahead, np.empty((len(states), 4, 3))
        poses[:, state.ROTATION] = body @ mount
        poses[:, state.POSITION] = (
            states[:, state.POSITION] + delay * states[:, state.VELOCITY] + body @ shift
        )

        by_attitude = np.empty((len(states), 6, 3))
        by_turn, by_shift = np.zeros((2, len(states), 6, 3))
        by_attitude[:, :3], by_attitude[:, 3:] = mount.T, -body @ rigid.hat(shift)
        by_state = np.zeros((len(states), 6, 18))
        by_state[..., state.D_ROTATION] = by_attitude @ np.swapaxes(ahead, -1, -2)
        by_state[..., state.D_OMEGA] = delay * by_attitude @ by_spin
        by_state[:, 3:, state.D_POSITION] = np.eye(3)
        by_state[:, 3:, state.D_VELOCITY] = delay * np.eye(3)
        by_turn[:, :3], by_shift[:, 3:] = rigid.right_jacobian(turn), body
        by_offset = by_attitude @ omega[..., None]
        by_offset[:, 3:, 0] += states[:, state.VELOCITY]
        return poses, [by_state, by_turn, by_shift, by_offset]


class Reprojection(Factor):
    """r = (π(camera_T_world landmark) − pixel)/σ for landmarks of known place, each under a Cauchy loss.

    The corners of one instant share a pose, so they are handed to the solver as the square root of
    their normal equations: seven rows for a whole image, with the same cost, gradient and Hessian.
    """

    needs_rates = True

    def __init__(
        self,
        times: Floats,
        points: Floats,
        pixels: Floats,
        sigma: float,
        view: CameraView,
        tolerance: float = 3.0,
    ) -> None:
        """`tolerance` is the loss's scale, in σ."""
        firsts = np.flatnonzero(np.diff(times, prepend=-np.inf))
        self.times = times[firsts]
        self.parameters = view.parameters
        self._bounds = np.append(firsts, len(times))
        self._points, self._pixels, self._view = points, pixels, view
        self._sigma, self._tolerance = sigma, tolerance

    def evaluate(self, *inputs: Floats) -> Evaluation:
        poses, by_inputs = self._view.poses(*inputs[:4])
        roots, _ = self._reduce(poses, inputs[4])
        return roots[..., -1], [
            *(roots[..., :6] @ jacobian for jacobian in by_inputs),
            roots[..., 6:-1],
        ]

    def errors(self, *inputs: Floats) -> Floats:
        """Each corner's own, in pixels; NaN where the lens cannot see it."""
        return self._reduce(self._view.poses(*inputs[:4])[0], inputs[4])[1]

    def _reduce(self, poses: Floats, intrinsics: Floats) -> tuple[Floats, Floats]:
        model = self._view.model.with_intrinsics(intrinsics)
        slots: Ints = model.slots if self._view.parameters.intrinsics.free else model.slots[:0]
        measured = self._bounds, self._points, self._pixels, self._sigma, self._tolerance
        return _reduce(poses, model.lens, model.packed, slots, *measured)


@kernel
def _reduce(
    poses: Floats3,
    lens: int,
    intrinsics: Floats1,
    slots: Ints1,
    bounds: Ints1,
    points: Floats2,
    pixels: Floats2,
    sigma: float,
    tolerance: float,
) -> tuple[Floats3, Floats2]:
    """For each pose the triangle U with UᵀU = [J r]ᵀ[J r], whose last entry makes up the robust cost."""
    size = 7 + len(slots)
    roots, errors = np.zeros((len(poses), size, size)), np.empty_like(pixels)
    out, rows = np.zeros((2, WIDTH)), np.empty((2 * np.diff(bounds).max(), size))
    for frame in range(len(poses)):
        rotation, position = get_block(poses[frame], 0, 0), get(poses[frame], 3, 0)
        cost, count = 0.0, 0
        for n in range(bounds[frame], bounds[frame + 1]):
            local = transposed_times(rotation, sub(get(points, n, 0), position))
            project(lens, intrinsics, local, out)
            errors[n, 0], errors[n, 1] = out[0, PIXEL] - pixels[n, 0], out[1, PIXEL] - pixels[n, 1]
            square = (errors[n, 0] ** 2 + errors[n, 1] ** 2) / sigma**2
            ratio = 1 + (square if square < _UNSEEN else _UNSEEN) / tolerance**2
            cost += tolerance**2 * math.log(ratio)
            weight = 1 / (sigma * math.sqrt(ratio))
            for axis in range(2 if square < _UNSEEN else 0):
                by_point = scale(weight, get(out, axis, 0))
                put(rows, count, 0, cross(by_point, local))
                put(rows, count, 3, scale(-1.0, times(rotation, by_point)))
                for i in range(len(slots)):
                    rows[count, 6 + i] = weight * out[axis, BY_INTRINSICS + slots[i]]
                rows[count, size - 1] = weight * errors[n, axis]
                count += 1
        gram = np.dot(rows[:count].T, rows[:count])
        gram[size - 1, size - 1] = cost
        square_root(gram, roots[frame])
    return roots, errors
