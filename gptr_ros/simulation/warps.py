"""Scans that are bent by a known motion, as in section V of the continuous-ICP paper."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.simulation import actuated, scenes

DURATION = 2.0
_JUDGED = np.linspace(0, DURATION, 101)


class Trial(NamedTuple):
    moving: Floats
    times: Floats
    stationary: Floats


@dataclass(frozen=True)
class RandomWarp:
    """Through six poses. Rotation vectors and shifts are interpolated by a spline of `degree`."""

    six: Floats
    degree: int = 3

    @classmethod
    def draw(
        cls, rng: np.random.Generator, metres: float, degrees: float, degree: int = 3
    ) -> "RandomWarp":
        """The sizes are the RMS over the six."""
        return cls(
            rng.normal(size=(6, 6)) * np.repeat([np.radians(degrees), metres], 3) / np.sqrt(3),
            degree,
        )

    def poses(self, times: Floats) -> tuple[Floats, Floats]:
        values = make_interp_spline(np.linspace(0, DURATION, 6), self.six, self.degree)(times)
        return rigid.rotation_from_vector(values[:, :3]), values[:, 3:]

    def errors(self, poses_at: Callable[[Floats], Floats]) -> tuple[float, float]:
        """The RMSE of an estimate over the scan, in degrees and metres."""
        (rotations, shifts), found = self.poses(_JUDGED), poses_at(_JUDGED)
        turns = rigid.vector_from_rotation(np.swapaxes(rotations, 1, 2) @ found[:, :3, :3])
        turn, shift = (np.sqrt(3 * np.mean(e**2)) for e in (turns, found[:, :3, 3] - shifts))
        return float(np.degrees(turn)), float(shift)

    def trial(
        self,
        scan: Floats,
        rng: np.random.Generator,
        noise: float = 0.0,
        missing: float = 0.0,
        outliers: float = 0.0,
        matched: bool = False,
    ) -> Trial:
        """The scan's order is its time. Both clouds get noise and lose points, the same ones if they are to stay
        `matched`. Outliers replace moving points, anywhere in the scan's box.
        """
        times = np.linspace(0, DURATION, len(scan))
        rotations, shifts = self.poses(times)
        moving = ((scan - shifts)[:, None] @ rotations)[:, 0]
        wrong = rng.random(len(scan)) < outliers
        moving[wrong] = rng.uniform(scan.min(axis=0), scan.max(axis=0), (wrong.sum(), 3))
        own, other = rng.random((2, len(scan))) >= missing
        return Trial(
            rng.normal(moving, noise)[own],
            times[own],
            rng.normal(scan, noise)[own if matched else other],
        )


def room_scan(seed: int = 0) -> Floats:
    """Half a turn of the paper's rig, 86,480 points, from the middle of the hall."""
    times = (
        np.arange(80)[:, None] / actuated.SCAN_RATE + actuated.RAY_TIME * np.arange(actuated.RAYS)
    ).ravel()
    place, rays = np.array([[0.0, 0.0, 1.2]]), actuated.rays_at(times)
    scene = scenes.hall(np.random.default_rng(seed), place)
    return rays * scene.cast(np.repeat(place, len(rays), axis=0), rays, 100.0)[:, None]
