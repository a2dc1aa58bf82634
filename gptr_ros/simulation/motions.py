"""Analytic motions: a pose for any time, and the rates that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gptr_ros.arrays import Floats

Poses = tuple[Floats, Floats]  # world_R_body (N, 3, 3) and positions (N, 3)


def euler(angles: Floats) -> Floats:
    """Rotations from rows of roll, pitch and yaw."""
    (cr, cp, cy), (sr, sp, sy) = np.cos(angles.T), np.sin(angles.T)
    rows = [
        [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
        [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
        [-sp, cp * sr, cp * cr],
    ]
    return np.ascontiguousarray(np.moveaxis(np.array(rows), (0, 1), (-2, -1)))


@dataclass(frozen=True)
class Motion:
    poses: Callable[[Floats], Poses]

    def rates(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Angular velocity in the body, and velocity and acceleration in the world.

        They are fourth-order differences of the pose, good to about 1e-7.
        """
        step = 5e-4
        rotations, positions = map(
            np.array, zip(*(self.poses(times + i * step) for i in range(-2, 3)), strict=True)
        )
        first = np.array([1, -8, 0, 8, -1]) / (12 * step)
        second = np.array([-1, 16, -30, 16, -1]) / (12 * step**2)
        spin = np.swapaxes(rotations[2], 1, 2) @ np.tensordot(first, rotations, 1)
        return (
            spin[:, (2, 0, 1), (1, 2, 0)],
            np.tensordot(first, positions, 1),
            np.tensordot(second, positions, 1),
        )

    def mounted(self, rotation: Floats, translation: Floats) -> "Motion":
        """The motion of a frame fixed to this one."""

        def poses(times: Floats) -> Poses:
            rotations, positions = self.poses(times)
            return rotations @ rotation, positions + rotations @ translation

        return Motion(poses)


class Waves:
    """Three signals, each a sum of sines with random phases and slightly random frequencies."""

    def __init__(self, rng: np.random.Generator, *waves: tuple[float, list[float]]) -> None:
        """Each wave is a frequency in Hz and its three amplitudes."""
        self._amplitudes = np.array([amplitudes for _, amplitudes in waves])
        hertz = np.array([[frequency] for frequency, _ in waves])
        self._rates = 2 * np.pi * hertz * rng.uniform(0.8, 1.2, self._amplitudes.shape)
        self._phases = rng.uniform(0, 2 * np.pi, self._amplitudes.shape)

    def __call__(self, times: Floats) -> Floats:
        waves = np.sin(times[:, None, None] * self._rates + self._phases)
        return np.asarray(np.einsum("nwc,wc->nc", waves, self._amplitudes))


def after_rest(times: Floats, rest: float, ramp: float) -> Floats:
    """A clock that stands for `rest` seconds, then speeds up smoothly over `ramp` seconds."""
    if rest <= 0:
        return times
    s = np.clip((times - rest) / ramp, 0, 1)
    return ramp * s**4 * (2.5 - 3 * s + s * s) + np.maximum(times - rest - ramp, 0)


def swung_by_hand(rng: np.random.Generator, rest: float) -> Motion:
    """A walk around the middle of the hall with a swinging arm: up to 3 m/s and 4 rad/s."""
    walk = Waves(rng, (0.05, [4.0, 3.0, 0.0]))
    arm = Waves(rng, (0.45, [0.3, 0.3, 0.2]), (1.1, [0.06, 0.06, 0.05]))
    wrist = Waves(rng, (0.08, [0.1, 0.1, 1.8]), (0.42, [0.35, 0.35, 0.6]), (1.2, [0.1, 0.1, 0.12]))

    def with_gains(linear: float, angular: float, rest: float) -> Motion:
        def poses(times: Floats) -> Poses:
            clock = after_rest(times, rest, 1.5)
            return euler(angular * wrist(clock)), linear * (walk(clock) + arm(clock)) + [0, 0, 1.5]

        return Motion(poses)

    omega, velocity, _ = with_gains(1, 1, 0).rates(np.arange(0, 30, 0.01))
    fastest, quickest = (np.linalg.norm(rate, axis=1).max() for rate in (velocity, omega))
    return with_gains(3 / fastest, 4 / quickest, rest)


def flown(rng: np.random.Generator, rest: float) -> Motion:
    """A quadrotor that lifts off the floor and roams at about 1 m/s, leaning into its acceleration."""
    roam = Waves(rng, (0.06, [1.3, 1.3, 0.3]), (0.19, [0.45, 0.45, 0.12]))
    turn, heading = Waves(rng, (0.04, [0.0, 0.0, 1.0])), rng.uniform(-np.pi, np.pi)

    def place(times: Floats) -> Floats:
        lift = 1 - np.exp(-(after_rest(times, rest, 1.0) ** 3) / 4) if rest else np.ones(len(times))
        positions = roam(after_rest(times, rest, 4.0))
        positions[:, 2] = 0.05 + lift * (1.3 + positions[:, 2])
        return positions

    def poses(times: Floats) -> Poses:
        here, angles = place(times), turn(after_rest(times, rest, 4.0)) + np.array([0, 0, heading])
        x, y, z = (
            (place(times + 0.05) - 2 * here + place(times - 0.05)) / 0.05**2 + [0, 0, 9.81]
        ).T
        cosine, sine = np.cos(angles[:, 2]), np.sin(angles[:, 2])
        angles[:, 0] = np.arctan2(sine * x - cosine * y, z)
        angles[:, 1] = np.arctan2(cosine * x + sine * y, z)
        return euler(angles), here

    return Motion(poses)


def driven(rng: np.random.Generator, rest: float) -> Motion:
    """A car at about 10 m/s on a winding road that never returns, shaken by its surface."""
    road = Waves(rng, (0.03, [8.0, 28.0, 0.0]), (0.08, [0.0, 3.0, 0.0]))
    bounce = Waves(rng, (1.3, [0.0, 0.0, 0.02]), (4.0, [0.002, 0.002, 0.003]))
    shake = Waves(rng, (0.9, [0.015, 0.015, 0.003]), (4.5, [0.003, 0.003, 0.001]))

    def along(clock: Floats) -> Floats:
        return road(clock) + clock[:, None] * [9.2, 0, 0] + [0, 0, 1.9]

    def poses(times: Floats) -> Poses:
        clock = after_rest(times, rest, 5.0)
        ahead, angles = along(clock + 0.1) - along(clock - 0.1), shake(clock)
        angles[:, 2] += np.arctan2(ahead[:, 1], ahead[:, 0])
        return euler(angles), along(clock) + bounce(clock)

    return Motion(poses)
