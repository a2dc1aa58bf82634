"""A prior map for a 2D LiDAR: the outlines of a grid's obstacles, or an earlier 2D run's points, as upright planes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Bools, Floats
from gptr_ros.geometry import rigid
from gptr_ros.mapping.grid import thin

_SPACING = 0.05  # metres between a wall's places; finer maps are thinned
_NEIGHBOURS, _NEIGHBOURHOOD = 9, 6.0  # that a place's line is fitted to, and spacings to them
_OVERHANG = 0.15  # metres that a point may lie from a place, beyond the spacing and its slack
_ONE_SIDED = 0.3  # the mean facing along the normal, from which a wall is seen from one side only
_FRINGE = 2  # cells beside an obstacle that mapping often leaves unknown


class Outline(NamedTuple):
    places: Floats
    """On the walls, (N, 3)."""
    facing: Floats
    """Towards the free space (N, 2), and zero if that is on both sides or unknown."""
    spacing: float
    height: float | None = None
    """Of the scans that it was made of. A grid does not tell."""

    @classmethod
    def of_points(cls, points: Floats) -> "Outline":
        return cls(points, np.zeros((len(points), 2)), _SPACING, float(np.median(points[:, 2])))

    @classmethod
    def of_cells(cls, occupied: Bools, free: Bools, size: float, map_T_grid: Floats) -> "Outline":
        """The cells on the obstacles' edges. They face the free cells near them, or else the unknown ones."""
        cells, steps = np.argwhere(occupied), np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
        near_free = scipy.ndimage.binary_dilation(free, iterations=_FRINGE) & ~occupied
        free_sides, open_sides = (
            np.column_stack([mask[tuple((cells + 1 + step).T)] for step in steps])
            for mask in (np.pad(near_free, 1), np.pad(~occupied, 1))
        )
        sides = np.where(free_sides.any(axis=1, keepdims=True), free_sides, open_sides)
        cells, facing = cells[sides.any(axis=1)], sides[sides.any(axis=1)] @ steps
        places = rigid.apply(map_T_grid, np.pad((cells + 0.5) * size, [(0, 0), (0, 1)]))
        return cls(places, facing @ map_T_grid[:2, :2].T, max(size, _SPACING))


class FloorPlan:
    def __init__(self, outlines: Sequence[Outline], noise: float) -> None:
        self.spacing = max(outline.spacing for outline in outlines)
        places = np.vstack([outline.places for outline in outlines])
        self.height = next((each.height for each in outlines if each.height is not None), None)
        kept = thin(places * [1, 1, 0], 0.7 * _SPACING)  # no two cells of a turned grid merge
        self.samples = places[kept]
        self._tree = scipy.spatial.cKDTree(self.samples[:, :2], balanced_tree=False)
        self._fit_lines(np.vstack([outline.facing for outline in outlines])[kept], noise)

    def around(self, centre: Floats, radius: float) -> Floats:
        return self.samples[self._tree.query_ball_point(centre[:2], radius)]

    def nearest(self, places: Floats, views: Floats, reach: Floats) -> tuple[Floats, Floats]:
        """For places (N, 2), each seen from the direction in `views`: the nearest line that faces that way, and its σ.

        A line is (n, d) with n·x + d = 0. Where there is none within reach, σ is infinite.
        """
        reach = reach + self.spacing
        distances, rows = self._tree.query(places, 4, distance_upper_bound=reach.max(initial=0))
        fronts = self._fronts.take(rows, axis=0, mode="clip")
        fits = (distances < reach[:, None]) & ~(np.einsum("nki,ni->nk", fronts, views) < 0)
        rows = np.take_along_axis(rows, fits.argmax(axis=1)[:, None], axis=1)[:, 0]
        sigmas = np.where(fits.any(axis=1), self._sigmas.take(rows, mode="clip"), np.inf)
        return self._lines.take(rows, axis=0, mode="clip"), sigmas

    def match(self, points: Floats, slack: Floats, viewer: Floats) -> Floats:
        """As `VoxelMap.match`."""
        places = np.nan_to_num(points[:, :2])
        lines, sigmas = self.nearest(places, viewer[:2] - places, _OVERHANG + 3 * slack)
        lines[:, 2] += 1e-12  # zero would mean no match
        return np.insert(lines / np.hypot(sigmas, slack)[:, None], 2, 0.0, axis=1)

    def _fit_lines(self, facing: Floats, noise: float) -> None:
        """Each to its neighbours, but for those on the wall's other face."""
        places, reach = self.samples[:, :2], _NEIGHBOURHOOD * self.spacing
        distances, rows = self._tree.query(places, _NEIGHBOURS, distance_upper_bound=reach)
        facings = facing.take(rows, axis=0, mode="clip")
        counted = np.isfinite(distances) & (np.einsum("nki,ni->nk", facings, facing) >= 0)
        weights = counted / counted.sum(axis=1, keepdims=True)
        around = places.take(rows, axis=0, mode="clip")
        middles = np.einsum("nk,nki->ni", weights, around)
        around -= middles[:, None]
        variances, axes = np.linalg.eigh(np.einsum("nk,nki,nkj->nij", weights, around, around))
        normals = axes[:, :, 0]
        side = np.einsum("nk,nki,ni->n", weights, facings, normals)
        self._lines = np.column_stack([normals, -np.einsum("ni,ni->n", normals, middles)])
        self._fronts = normals * (np.sign(side) * (np.abs(side) > _ONE_SIDED))[:, None]
        sigmas = np.sqrt(noise**2 + self.spacing**2 / 12 + 2 * variances[:, 0].clip(0))
        self._sigmas = np.where(counted.sum(axis=1) > 2, sigmas, np.inf)
