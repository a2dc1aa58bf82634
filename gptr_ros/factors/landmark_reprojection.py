"""A landmark that is being estimated appears at a pixel of a camera on the body."""

import math
from itertools import pairwise

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3, Ints
from gptr_ros.factors.reprojection import CameraView
from gptr_ros.geometry import so3
from gptr_ros.geometry.cameras import PIXEL, WIDTH, project
from gptr_ros.geometry.small import (
    add,
    cross,
    dot,
    get,
    get_block,
    mix,
    product,
    put,
    scale,
    sub,
    times,
    transposed_times,
)
from gptr_ros.kernels.compiled import kernel
from gptr_ros.solver.factor import Evaluation, Factor

_UNSEEN = 1e3  # the residual of a landmark that the lens cannot see
# The kernel's columns after the state's 18.
_TURN, _SHIFT, _OFFSET, _READOUT, _POINT, _RESIDUAL = 18, 21, 24, 25, 26, 30


class LandmarkReprojection(Factor):
    """r = (π(camera_T_world point) − pixel)/σ for a homogeneous point, with the lens held fixed.

    The body is carried at its present rates through what `times` leave of the offset and of the readout.
    """

    needs_rates = True

    def __init__(
        self, times: Floats, keys: Ints, pixels: Floats, sigma: float, view: CameraView
    ) -> None:
        self.times, self.landmarks = times, keys
        self.parameters = *view.parameters[:3], view.readout
        self._pixels, self._sigma, self._view = pixels, sigma, view

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, turn, shift, offset, readout, points = map(np.ascontiguousarray, inputs)
        view, heights = self._view, self._view.heights(self._pixels)
        delays = view.delays(self._pixels, offset, readout)
        mount = np.vstack([view.rotation, turn, shift])
        measured = heights, np.ascontiguousarray(self._pixels), self._sigma
        rows = _rows(states, points, delays, mount, view.model.lens, view.model.packed, *measured)
        bounds = 0, _TURN, _SHIFT, _OFFSET, _READOUT, _POINT, _RESIDUAL
        return rows[..., _RESIDUAL], [rows[..., first:last] for first, last in pairwise(bounds)]


@kernel
def _rows(
    states: Floats3,
    points: Floats2,
    delays: Floats1,
    mount: Floats2,
    lens: int,
    intrinsics: Floats1,
    heights: Floats1,
    pixels: Floats2,
    sigma: float,
) -> Floats3:
    """[J r] for each feature. `mount` holds the nominal rotation, the turn and the shift."""
    rows, out = np.zeros((len(states), 2, _RESIDUAL + 1)), np.zeros((2, WIDTH))
    rotation = product(get_block(mount, 0, 0), so3.exp(get(mount, 3, 0)))
    by_turn, shift = so3.right_jacobian(get(mount, 3, 0)), get(mount, 4, 0)
    for n in range(len(states)):
        body, delay, weight = get_block(states[n], 0, 0), delays[n], points[n, 3]
        omega, velocity = get(states[n], 4, 0), get(states[n], 5, 0)
        position, spin = mix(1.0, get(states[n], 3, 0), delay, velocity), scale(delay, omega)
        ahead, by_spin = so3.exp(spin), so3.right_jacobian(spin)
        before = transposed_times(body, sub(get(points, n, 0), scale(weight, position)))
        after = transposed_times(ahead, before)
        local = transposed_times(rotation, sub(after, scale(weight, shift)))
        project(lens, intrinsics, local, out)
        row = rows[n]
        for axis in range(2):
            if math.isnan(out[0, PIXEL]):
                row[axis, _RESIDUAL] = _UNSEEN
                continue
            by_local = scale(1 / sigma, get(out, axis, 0))
            by_after = times(rotation, by_local)
            by_before, swing = times(ahead, by_after), cross(by_after, after)
            by_point = times(body, by_before)
            put(row, axis, 0, cross(by_before, before))
            put(row, axis, 3, scale(-weight, by_point))
            put(row, axis, 6, scale(delay, transposed_times(by_spin, swing)))
            put(row, axis, 9, scale(-weight * delay, by_point))
            put(row, axis, _TURN, transposed_times(by_turn, cross(by_local, local)))
            put(row, axis, _SHIFT, scale(-weight, by_after))
            row[axis, _OFFSET] = dot(swing, omega) - weight * dot(by_point, velocity)
            row[axis, _READOUT] = heights[n] * row[axis, _OFFSET]
            put(row, axis, _POINT, by_point)
            row[axis, _POINT + 3] = -dot(by_point, add(position, times(body, times(ahead, shift))))
            row[axis, _RESIDUAL] = (out[axis, PIXEL] - pixels[n, axis]) / sigma
    return rows
