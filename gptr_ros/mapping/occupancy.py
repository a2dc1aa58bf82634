"""Occupancy grids, and one from a map's points and the path that they were seen from.

That is for a run that has kept no rays: they are cast anew in the plane, from along the path.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from gptr_ros import limits
from gptr_ros.arrays import Bools, Floats, Floats2, Ints
from gptr_ros.errors import InputError
from gptr_ros.kernels.compiled import kernel

_Cells = Annotated[NDArray[np.uint8], "uint8[:, ::1]"]
_EMPTY, _FLOOR, _BESIDE_OBSTACLE, _OBSTACLE = range(4)

RESOLUTION, HEIGHTS = 0.05, (0.2, 1.5)  # metres; Nav2's usual cell, and what a robot may bump into
FLOOR_TILE = 1.0  # metres; the floor is judged over three tiles, which is wider than furniture
_FLOOR_RELIEF = 0.3  # metres; a map that is flatter than this is a 2D LiDAR's
_VIEW_SPACING = 0.25  # metres of path between two fans of rays
_RAY_LENGTH = 30.0  # metres; beyond it, a LiDAR's rays are too far apart to clear the space between
_WIDEST_GAP = 0.3  # metres between a wall's points; more may be a way through
_MARGIN = 0.5  # metres of unknown around the map


class OccupancyGrid(NamedTuple):
    """Indexed by x and then y. A cell that is neither occupied nor free is unknown."""

    occupied: Bools
    free: Bools
    origin: Floats
    """The world's x and y at the outer corner of the first cell."""
    resolution: float


def occupancy_grid(
    points: Floats, path: Floats, resolution: float, heights: tuple[float, float]
) -> OccupancyGrid:
    """Obstacles are the points between the two `heights` above the floor, or all of a 2D LiDAR's."""
    origin, shape = extent(np.vstack([points, path]), resolution)
    cells = ((points[:, :2] - origin) / resolution).astype(np.int64)
    kinds = np.full(shape, _EMPTY, np.uint8)
    if np.ptp(np.percentile(points[:, 2], [1, 99])) > _FLOOR_RELIEF:
        above = _heights_above_floor(points, path)
        kinds[tuple(cells[above < heights[0]].T)] = _FLOOR
        cells = cells[(above >= heights[0]) & (above <= heights[1])]
    hits = np.zeros(kinds.shape, bool)
    hits[tuple(cells.T)] = True
    usual_gap, wide_gap = np.minimum(_gaps(np.argwhere(hits)), _WIDEST_GAP / resolution)
    occupied = _widened(hits, usual_gap / 2)
    kinds[_widened(hits, max(wide_gap, math.sqrt(2)))] = _BESIDE_OBSTACLE
    kinds[occupied] = _OBSTACLE

    travelled = np.r_[0, np.cumsum(np.linalg.norm(np.diff(path[:, :2], axis=0), axis=1))]
    views = path[np.unique(travelled // _VIEW_SPACING, return_index=True)[1], :2]
    seen = np.zeros_like(kinds)
    _cast_rays(kinds, (views - origin) / resolution, _RAY_LENGTH / resolution, seen)
    seen[tuple(((path[:, :2] - origin) / resolution).astype(int).T)] = 1
    return OccupancyGrid(occupied, (seen > 0) & ~occupied, origin, resolution)


def extent(points: Floats, resolution: float) -> tuple[Floats, Ints]:
    """The origin and the shape of a grid that holds them all."""
    origin = np.floor((points[:, :2].min(axis=0) - _MARGIN) / resolution) * resolution
    shape = np.ceil((points[:, :2].max(axis=0) + _MARGIN - origin) / resolution) + 1
    if shape.prod() > limits.IMAGE_PIXELS:
        raise InputError(
            f"The grid would have {shape[0]:.0f} × {shape[1]:.0f} cells. Choose a larger --resolution."
        )
    return origin, shape.astype(np.int64)


def _heights_above_floor(points: Floats, path: Floats) -> Floats:
    corner = points[:, :2].min(axis=0)
    tiles = ((points[:, :2] - corner) / FLOOR_TILE).astype(np.int64)
    return points[:, 2] - floor_under(points, path, corner, tiles.max(axis=0) + 1)[tuple(tiles.T)]


def floor_under(points: Floats, path: Floats, corner: Floats, shape: Ints) -> Floats:
    """Each tile's height. It follows slopes: it is the lowest point, without strays and what stands on it."""
    tiles = ((points[:, :2] - corner) / FLOOR_TILE).astype(np.int64)
    lowest = np.full(shape, np.inf)
    np.minimum.at(lowest, tuple(tiles.T), points[:, 2])
    known = np.argwhere(np.isfinite(lowest))
    centres = corner + (known + 0.5) * FLOOR_TILE
    path_heights = path[KDTree(path[:, :2]).query(centres)[1], 2]
    is_overhead = lowest[tuple(known.T)] > path_heights
    if is_overhead.all():
        raise InputError(
            "The map has no floor below the path. Its z axis must point up, which takes an IMU or --initial-pose."
        )
    lowest[tuple(known[is_overhead].T)] = np.inf
    _, nearest = ndimage.distance_transform_edt(np.isinf(lowest), return_indices=True)
    return ndimage.grey_opening(ndimage.median_filter(lowest[tuple(nearest)], 3), 3)


def _gaps(cells: Ints) -> Floats:
    """The median and the 90th percentile, in cells. Along a wall, the second neighbour is across the wider gap."""
    if len(cells) < 3:
        return np.zeros(2)
    return np.percentile(KDTree(cells).query(cells, k=[3])[0], [50, 90])


def _widened(cells: Bools, radius: float) -> Bools:
    steps = np.arange(-int(radius), int(radius) + 1)
    return ndimage.binary_dilation(cells, np.hypot(steps, steps[:, None]) <= radius)


@kernel
def _cast_rays(kinds: _Cells, views: Floats2, length: float, seen: _Cells) -> None:
    """A ray clears the cells up to an obstacle or, if it meets none, up to the last that shows floor.

    One that grazes an obstacle ends beside it, so that none slips between the points of a wall.
    """
    rays = int(2 * math.pi * length) + 1
    for view in range(len(views)):
        x, y = views[view, 0], views[view, 1]
        for ray in range(rays):
            dx, dy = math.cos(2 * math.pi * ray / rays), math.sin(2 * math.pi * ray / rays)
            cleared, was_clear, is_near = 0, False, False
            for step in range(int(length)):
                i, j = x + step * dx, y + step * dy
                if not (0 <= i < kinds.shape[0] and 0 <= j < kinds.shape[1]):
                    break
                kind = kinds[int(i), int(j)]
                if kind == _OBSTACLE or (is_near and kind != _BESIDE_OBSTACLE):
                    break
                was_clear = was_clear or kind != _BESIDE_OBSTACLE
                is_near = was_clear and kind == _BESIDE_OBSTACLE
                if kind != _EMPTY:
                    cleared = step + 1
            for step in range(cleared):
                seen[int(x + step * dx), int(y + step * dy)] = 1
