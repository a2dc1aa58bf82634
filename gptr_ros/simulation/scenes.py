"""Scenes of boxes and round pillars on a floor, and the rays that hit them."""

from dataclasses import dataclass

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2
from gptr_ros.kernels.compiled import helper, kernel
from gptr_ros.simulation.motions import euler

BOX, _PILLAR = 0.0, 1.0


def solid(
    kind: float, centre: Floats | list[float], half: Floats | list[float], rpy: Floats | list[float]
) -> Floats:
    """A row: centre, bounding radius, half extents, kind, and the rotation's nine entries."""
    return np.concatenate(
        [centre, [np.linalg.norm(half)], half, [kind], euler(np.array(rpy)).ravel()]
    )


@dataclass(frozen=True)
class Scene:
    """Solids over the plane z = 0. A box is also seen from the inside, which makes a room."""

    solids: Floats

    def survey(self, stations: Floats, rays: int, reach: float = 80.0) -> Floats:
        """Exact points, as a scanner on a tripod would collect them from each station."""
        rng, parts = np.random.default_rng(0), []
        for station in stations:
            directions = rng.normal(size=(rays, 3))
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            ranges = self.cast(np.tile(station, (rays, 1)), directions, reach)
            parts.append((station + directions * ranges[:, None])[np.isfinite(ranges)])
        return np.concatenate(parts)

    def cast(self, origins: Floats, directions: Floats, reach: float) -> Floats:
        """The range of each unit ray; infinite where nothing lies within reach."""
        distances = np.linalg.norm(self.solids[:, :3] - origins[0], axis=1) - self.solids[:, 3]
        near = self.solids[distances < reach + np.ptp(origins, axis=0).sum()]
        return _cast(near, np.ascontiguousarray(origins), np.ascontiguousarray(directions), reach)


def _scatter(candidates: list[Floats], path: Floats, count: int, clearance: float) -> list[Floats]:
    """The first `count` candidates that keep clear of the path."""
    clear = [
        c
        for c in candidates
        if np.linalg.norm(path[:, :2] - c[:2], axis=1).min() > np.hypot(*c[4:6]) + clearance
    ]
    return clear[:count]


def room(length: float, width: float, height: float) -> Scene:
    return Scene(
        solid(BOX, [0, 0, height / 2], [length / 2, width / 2, height / 2], [0, 0, 0])[None]
    )


def hall(rng: np.random.Generator, path: Floats) -> Scene:
    """A room of 20 × 16 × 5 m with pillars, and crates that lean."""

    def spot() -> Floats:
        return rng.uniform([-9, -7], [9, 7])

    pillars = [
        solid(kind, [*spot(), 2.5], [width, width, 2.5], [0, 0, rng.uniform(0, np.pi)])
        for kind, width in zip([BOX, _PILLAR] * 100, rng.uniform(0.2, 0.4, 200), strict=True)
    ]
    crates = [
        solid(
            BOX,
            [*spot(), rng.uniform(0.2, 1.2)],
            rng.uniform(0.25, 0.9, 3),
            rng.uniform(-1, 1, 3) * [0.4, 0.4, np.pi],
        )
        for _ in range(200)
    ]
    return Scene(
        np.array(
            [
                *room(20, 16, 5).solids,
                *_scatter(pillars, path, 8, 0.7),
                *_scatter(crates, path, 16, 0.7),
            ]
        )
    )


def building(rng: np.random.Generator, path: Floats) -> Scene:
    """A floor of 30 × 20 × 3.5 m with partition walls, columns and cabinets."""

    def upright(half: list[float], kind: float = BOX) -> Floats:
        centre = [*rng.uniform([-14.5, -9.5], [14.5, 9.5]), half[2]]
        return solid(kind, centre, half, [0, 0, rng.integers(2) * np.pi / 2])

    walls = [upright([rng.uniform(1, 2.5), 0.1, 1.75]) for _ in range(200)]
    columns = [upright([0.25, 0.25, 1.75], _PILLAR) for _ in range(100)]
    cabinets = [upright(rng.uniform([0.3, 0.3, 0.4], [0.8, 0.5, 1.0]).tolist()) for _ in range(200)]
    groups = (walls, 16), (columns, 8), (cabinets, 24)
    return Scene(
        np.array(
            [
                *room(30, 20, 3.5).solids,
                *(s for g, count in groups for s in _scatter(g, path, count, 0.8)),
            ]
        )
    )


def town(rng: np.random.Generator, path: Floats) -> Scene:
    """Buildings at any angle along a road, with poles and parked cars."""
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()

    def beside(spread: float, half: Floats, kind: float, tilt: float) -> Floats:
        centre = path[rng.integers(len(path)), :2] + rng.uniform(-spread, spread, 2)
        return solid(
            kind, [*centre, half[2] * 0.95], half, rng.uniform(-1, 1, 3) * [tilt, tilt, np.pi]
        )

    count = int(length / 8) + 12
    buildings = [beside(45, rng.uniform([4, 4, 3], [10, 10, 10]), BOX, 0) for _ in range(6 * count)]
    poles = [beside(14, np.array([0.2, 0.2, 3.0]), _PILLAR, 0.05) for _ in range(6 * count)]
    cars = [
        beside(14, rng.uniform([1, 0.7, 0.5], [2.5, 1, 1]), BOX, 0.15) for _ in range(6 * count)
    ]
    groups = (buildings, 4.0), (poles, 2.5), (cars, 2.5)
    return Scene(
        np.array(
            [s for group, clearance in groups for s in _scatter(group, path, count, clearance)]
        )
    )


@helper
def _hit(
    solids: Floats, i: int, origin: tuple[float, float, float], ray: tuple[float, float, float]
) -> float:
    """Clip the ray against three slabs, or one slab and a cylinder, in the solid's own frame."""
    near, far, a, b, c = -np.inf, np.inf, 0.0, 0.0, -(solids[i, 4] ** 2)
    for axis in range(3):
        x, y, z = solids[i, 8 + axis], solids[i, 11 + axis], solids[i, 14 + axis]
        start = x * origin[0] + y * origin[1] + z * origin[2]
        slope = x * ray[0] + y * ray[1] + z * ray[2]
        if solids[i, 7] == _PILLAR and axis < 2:
            a, b, c = a + slope * slope, b + start * slope, c + start * start
        else:
            one = (-solids[i, 4 + axis] - start) / slope
            other = (solids[i, 4 + axis] - start) / slope
            near, far = max(near, min(one, other)), min(far, max(one, other))
    if solids[i, 7] == _PILLAR:
        if b * b <= a * c:
            return np.inf
        root = np.sqrt(b * b - a * c)
        near, far = max(near, (-b - root) / a), min(far, (root - b) / a)
    if near > far or far <= 0:
        return np.inf
    return near if near > 0 else far


@kernel
def _cast(solids: Floats2, origins: Floats2, rays: Floats2, reach: float) -> Floats1:
    ranges = np.empty(len(rays))
    for n in range(len(rays)):
        ray = rays[n, 0], rays[n, 1], rays[n, 2]
        best = -origins[n, 2] / ray[2] if ray[2] < 0 else np.inf
        for i in range(len(solids)):
            x = origins[n, 0] - solids[i, 0]
            y = origins[n, 1] - solids[i, 1]
            z = origins[n, 2] - solids[i, 2]
            along = x * ray[0] + y * ray[1] + z * ray[2]
            if x * x + y * y + z * z - along * along < solids[i, 3] ** 2 and along < solids[i, 3]:
                best = min(best, _hit(solids, i, (x, y, z), ray))
        ranges[n] = best if best <= reach else np.inf
    return ranges
