"""One gyroscope and accelerometer sample, against the trajectory's own rates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Floats2, Floats3
from gptr_ros.geometry import so3
from gptr_ros.geometry.small import (
    IDENTITY,
    add,
    blend,
    cross,
    get,
    get_block,
    hat,
    product,
    put,
    put_block,
    sub,
    times,
    transpose,
    transposed_times,
)
from gptr_ros.kernels.compiled import kernel
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.solver.losses import Huber

GRAVITY = 9.80665


class ImuParameters(NamedTuple):
    """Gravity is −z, tilted towards x and y. The mount is imu_T_track: a rotation vector on top of
    a nominal rotation, and a translation.
    """

    gyro_bias: Parameter
    accel_bias: Parameter
    gravity_tilt: Parameter
    mount_rotation: Parameter
    mount_translation: Parameter


class Imu(Factor):
    """The IMU may sit anywhere on the body: the trajectory knows the α that its lever arm needs.

    Each row of `samples` is gyro, accelerometer and their six σ.
    """

    needs_rates = True
    loss = Huber(5.0)

    def __init__(
        self,
        times: Floats,
        samples: Floats,
        parameters: ImuParameters,
        nominal_rotation: Floats,
        senses_gravity: bool = True,
    ) -> None:
        self._senses_gravity = senses_gravity
        self.times = times
        self.parameters: Sequence[Parameter] = parameters
        self._samples, self._nominal_rotation = samples, nominal_rotation

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, gyro_bias, accel_bias, tilt, turn, arm = inputs
        gravity, by_tilt = gravity_vector(tilt)
        if not self._senses_gravity:
            gravity, by_tilt = 0 * gravity, 0 * by_tilt
        values = np.array([gyro_bias, accel_bias, gravity, turn, arm])
        residuals, by_state, by_values = _evaluate(
            states, self._samples, values, self._nominal_rotation
        )
        jacobians = [by_values[..., i : i + 3] for i in range(0, 15, 3)]
        jacobians[2] = jacobians[2] @ by_tilt
        return residuals, [by_state, *jacobians]


def gravity_vector(tilt: Floats) -> tuple[Floats, Floats]:
    """Gravity, and its Jacobian by the tilt. A third entry, if any, is its relative excess."""
    x, y, *excess = tilt.tolist()
    length, size = math.hypot(x, y, 1.0), GRAVITY * (1 + sum(excess))
    x, y, z, gain = x / length, y / length, -1 / length, size / length
    rows = np.array([
        [size * x, gain * (1 - x * x), -gain * x * y, GRAVITY * x],
        [size * y, -gain * x * y, gain * (1 - y * y), GRAVITY * y],
        [size * z, -gain * x * z, -gain * y * z, GRAVITY * z],
    ])  # fmt: skip
    return rows[:, 0], rows[:, 1 : 1 + len(tilt)]


@kernel
def _evaluate(
    states: Floats3, samples: Floats2, values: Floats2, nominal: Floats2
) -> tuple[Floats2, Floats3, Floats3]:
    count = len(states)
    residuals = np.empty((count, 6))
    by_state = np.zeros((count, 6, 18))
    by_values = np.zeros((count, 6, 15))
    gravity, turn, arm = get(values, 2, 0), get(values, 3, 0), get(values, 4, 0)
    mount = product(get_block(nominal, 0, 0), so3.exp(turn))
    # Turning the mount by δ moves a vector u that it has rotated by u × (by_turn δ).
    by_turn = product(blend(-1.0, mount, 0.0, mount), so3.right_jacobian(turn))
    by_alpha = product(hat(arm), mount)
    for n in range(count):
        state, j, k = states[n], by_state[n], by_values[n]
        r = get_block(state, 0, 0)
        track_force = transposed_times(r, sub(get(state, 7, 0), gravity))
        omega = times(mount, get(state, 4, 0))
        alpha = times(mount, get(state, 6, 0))
        force = times(mount, track_force)
        swing = cross(omega, arm)
        felt = sub(force, add(cross(alpha, arm), cross(omega, swing)))
        put(residuals, n, 0, sub(add(omega, get(values, 0, 0)), get(samples, n, 0)))
        put(residuals, n, 3, sub(add(felt, get(values, 1, 0)), get(samples, n, 3)))

        spin, imu_R_world = hat(omega), product(mount, transpose(r))
        by_omega = blend(1.0, hat(swing), 1.0, product(spin, hat(arm)))
        by_rates = blend(1.0, product(by_omega, spin), 1.0, product(hat(arm), hat(alpha)))
        put_block(j, 0, 6, mount)
        put_block(j, 3, 0, product(mount, hat(track_force)))
        put_block(j, 3, 6, product(by_omega, mount))
        put_block(j, 3, 12, by_alpha)
        put_block(j, 3, 15, imu_R_world)
        put_block(k, 0, 0, IDENTITY)
        put_block(k, 3, 3, IDENTITY)
        put_block(k, 3, 6, blend(-1.0, imu_R_world, 0.0, IDENTITY))
        put_block(k, 0, 9, product(spin, by_turn))
        put_block(k, 3, 9, product(blend(1.0, hat(force), 1.0, by_rates), by_turn))
        put_block(k, 3, 12, blend(-1.0, hat(alpha), -1.0, product(spin, spin)))
        for i in range(6):
            weight = 1.0 / samples[n, 6 + i]
            residuals[n, i] *= weight
            for c in range(18):
                j[i, c] *= weight
            for c in range(15):
                k[i, c] *= weight
    return residuals, by_state, by_values
