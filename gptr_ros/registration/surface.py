"""The stationary cloud: its nearest neighbours, and its normals."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gptr_ros.arrays import Floats, Ints
from gptr_ros.mapping.grid import thin

_NEIGHBOURS, _MOST_PATCHES = 12, 12_000


def evenly(points: Floats, count: int) -> Ints:
    """At most `count` of the points. Only the densest parts are evened out, for a whole voxel
    grid would keep every outlier and few of the rest.
    """
    rows, size = np.arange(len(points)), radius(points) * 3 / np.sqrt(len(points))
    if len(points) <= count:
        return rows
    for _ in range(3 * (size > 0)):
        rows = thin(points, size)
        size *= np.sqrt(len(rows) / max(count, 0.6 * len(points)))
    return np.sort(np.random.default_rng(0).permutation(rows)[:count])


def radius(points: Floats) -> float:
    some = points[:: len(points) // 2000 + 1]
    return float(np.median(np.linalg.norm(some - np.median(some, axis=0), axis=1)))


class Patches(NamedTuple):
    """The plane around each point."""

    centres: Floats
    normals: Floats
    flatness: Floats  # from one to zero
    spacing: float


class Surface:
    def __init__(self, points: Floats) -> None:
        self.points, self._tree = points, KDTree(points, balanced_tree=False)
        self.radius = radius(points)

    def nearest(self, points: Floats, reach: float) -> tuple[Floats, Ints]:
        return self._tree.query(points, distance_upper_bound=reach, workers=-1)

    def match(self, points: Floats, reach: float) -> tuple[Ints, Ints, Floats]:
        """One to one, with ties broken by distance: the rows of these points, of ours, and the distances."""
        distances, found = self.nearest(points, reach)
        near = np.argsort(distances)[: np.count_nonzero(np.isfinite(distances))]
        rows = np.sort(near[np.unique(found[near], return_index=True)[1]])
        return rows, found[rows], distances[rows]

    @cached_property
    def patches(self) -> Patches:
        """Of a thinned copy. A point's very nearest neighbours may lie on one scan line, or within its noise."""
        seeds = self.points[evenly(self.points, min(_MOST_PATCHES, len(self.points) // 3))]
        tree = KDTree(seeds, balanced_tree=False)
        distances, near = tree.query(seeds, min(_NEIGHBOURS, len(seeds)), workers=-1)
        centres = seeds[near].mean(axis=1)
        offsets = seeds[near] - centres[:, None]
        spreads, axes = np.linalg.eigh(np.swapaxes(offsets, 1, 2) @ offsets)
        thickness = np.maximum(spreads[:, 0], 0) + 1e-6 * np.median(spreads[:, 1]) + 1e-30
        usual = 2 * np.quantile(thickness, 0.3)
        flatness = usual / np.maximum(thickness, usual) * (spreads[:, 1] > 2 * thickness)
        own = tree.query(self.points, workers=-1)[1]
        return Patches(
            centres[own], axes[own, :, 0], flatness[own], float(np.median(distances[:, 3]))
        )
