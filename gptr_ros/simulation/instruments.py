"""Simulated LiDARs and IMUs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.simulation.motions import Motion
from gptr_ros.simulation.scenes import Scene

GRAVITY = 9.80665
SCAN_PERIOD = 0.1

_GOLDEN = (5**0.5 - 1) / 2


class Sweep(NamedTuple):
    """One scan. A ray that met nothing has a point of NaN."""

    offsets: Floats
    points: Floats
    rings: Ints


@dataclass(frozen=True)
class LidarModel:
    """Fires `lines` rays at once. `aim` gives their azimuths and elevations from firing times."""

    firings: int
    lines: int
    reach: float
    aim: Callable[[Floats, Ints], tuple[Floats, Floats]]
    noise: float = 0.02
    period: float = SCAN_PERIOD
    one_sided: bool = False
    """Whether a point that its noise puts behind the surface is dropped."""

    def sweep(self, start: float, motion: Motion, scene: Scene, rng: np.random.Generator) -> Sweep:
        offsets = np.arange(self.firings) * self.period / self.firings
        azimuth, elevation = np.broadcast_arrays(
            *self.aim(start + offsets[:, None], np.arange(self.lines))
        )
        flat = np.cos(elevation)
        rays = np.stack(
            [flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], axis=-1
        )
        rotations, positions = motion.poses(start + offsets)
        world_rays = (rays @ np.swapaxes(rotations, 1, 2)).reshape(-1, 3)
        ranges = scene.cast(np.repeat(positions, self.lines, axis=0), world_rays, self.reach)
        noise = rng.normal(0, self.noise, len(ranges))
        ranges = np.where(
            np.isfinite(ranges) & ((noise <= 0) | (not self.one_sided)), ranges + noise, np.nan
        )
        rings = np.tile(np.arange(self.lines), self.firings)
        return Sweep(np.repeat(offsets, self.lines), rays.reshape(-1, 3) * ranges[:, None], rings)


def _mid360(times: Floats, lines: Ints) -> tuple[Floats, Floats]:
    """All round and from −7° to 52°, on a path that never repeats."""
    nod = np.sin(2 * np.pi * (10 * _GOLDEN * times + lines / 4))
    return 2 * np.pi * (181.3 * times + 0.01 * lines), np.radians(22.5 + 29.5 * nod)


def _spinning(times: Floats, lines: Ints) -> tuple[Floats, Floats]:
    """Clockwise from behind, once a scan, with beams from −22.5° to 22.5°."""
    return np.pi - 2 * np.pi * times / SCAN_PERIOD, np.radians(-22.5 + 45 * lines / lines.max())


def _rosette(times: Floats, _: Ints) -> tuple[Floats, Floats]:
    """Two prisms turning against each other draw petals in a cone of 70°, straight ahead."""
    tip = np.radians(17.5) * (
        np.exp(2j * np.pi * 121.6 * times) + np.exp(-2j * np.pi * 77.7 * times)
    )
    return tip.real, tip.imag


def _six_rosettes(times: Floats, lines: Ints) -> tuple[Floats, Floats]:
    azimuth, elevation = _rosette(times, lines)
    return azimuth, elevation + np.radians(1.4 * (lines - 2.5))


AVIA = LidarModel(firings=4000, lines=6, reach=190.0, aim=_six_rosettes)
MID70 = LidarModel(firings=9984, lines=1, reach=130.0, aim=_rosette)
MID360 = LidarModel(firings=5000, lines=4, reach=40.0, aim=_mid360)
SPINNING_32 = LidarModel(firings=1024, lines=32, reach=70.0, aim=_spinning)
SPINNING_64 = LidarModel(firings=2048, lines=64, reach=70.0, aim=_spinning)


@dataclass(frozen=True)
class ImuModel:
    """Noise is the σ of one sample. Biases are drawn once, with the given σ."""

    rate: float = 200.0
    gyro_noise: float = 0.003
    accel_noise: float = 0.03
    gyro_bias: float = 0.01
    accel_bias: float = 0.05

    def record(
        self, duration: float, motion: Motion, rng: np.random.Generator, quiet_until: float = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Times, angular velocity and specific force, in SI units. Until the motors start, noise is a twentieth."""
        times = np.arange(round(duration * self.rate) + 1) / self.rate
        shaking = np.where(times < quiet_until, 0.05, 1.0)[:, None]
        omega, _, acceleration = motion.rates(times)
        force = np.einsum(
            "nji,nj->ni", motion.poses(times)[0], acceleration + np.array([0, 0, GRAVITY])
        )
        omega = (
            omega
            + rng.normal(0, self.gyro_bias, 3)
            + shaking * rng.normal(0, self.gyro_noise, omega.shape)
        )
        force += rng.normal(0, self.accel_bias, 3) + shaking * rng.normal(
            0, self.accel_noise, force.shape
        )
        return times, omega, force
