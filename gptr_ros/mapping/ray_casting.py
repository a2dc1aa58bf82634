"""An occupancy grid from a LiDAR's rays: a cell is occupied if enough of those that reach it end there.

A 3D LiDAR's rays count against an obstacle only at the heights at which it was hit, so those that pass
over a box or under a table do not clear it.
"""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gptr_ros.arrays import Floats, Floats2, Ints, norms
from gptr_ros.kernels.compiled import inline, kernel
from gptr_ros.mapping.occupancy import FLOOR_TILE, OccupancyGrid, extent, floor_under

_Counts = Annotated[NDArray[np.uint32], "uint32[:, :, ::1]"]
_HITS, _HIT_LAYERS, _MISSES = range(3)
_LAYERS = 32  # of the band of heights; one bit each

_OCCUPIED = 0.25  # the share of hits, as in GMapping; rays that graze a wall miss it often
_LEVEL = 0.1  # the sine of an elevation that a 2D LiDAR's rays stay under
_FLOOR_POINTS = 2_000_000  # more do not find a lower floor
_AT_ONCE = 200_000  # rays


class Rays(NamedTuple):
    """Fans of rays, each from one place, along the world's axes."""

    origins: Floats
    counts: Ints
    vectors: NDArray[np.float16]
    """From the origin to the return, fan after fan."""

    def parts(self, step: int = 1) -> Iterator[tuple[Floats, Floats]]:
        """The starts and the ends of every `step`-th ray."""
        bounds = np.cumsum(self.counts)
        for first in range(0, len(self.vectors), _AT_ONCE * step):
            rows = np.arange(first, min(first + _AT_ONCE * step, len(self.vectors)), step)
            starts = self.origins[bounds.searchsorted(rows, side="right")]
            yield starts, starts + self.vectors[rows]


def cast_rays(rays: Rays, resolution: float, heights: tuple[float, float]) -> OccupancyGrid:
    """Obstacles are the returns between the two `heights` above the floor, or all of a 2D LiDAR's."""
    corners = [pick(ends, axis=0) for _, ends in rays.parts() for pick in (np.min, np.max)]
    origin, shape = extent(np.vstack([rays.origins, *corners]), resolution)
    if _is_level(rays):
        floor: Floats = np.zeros((0, 0))
    else:
        step = len(rays.vectors) // _FLOOR_POINTS + 1
        sample = np.vstack([ends for _, ends in rays.parts(step)])
        tiles = (shape * resolution / FLOOR_TILE).astype(int) + 1
        floor = floor_under(sample, rays.origins, origin, tiles)
    counts, seen = np.zeros((*shape, 3), np.uint32), np.zeros(shape, bool)
    corner, scale = np.append(origin, 0), np.array([resolution, resolution, 1])
    terrain = floor, resolution / FLOOR_TILE, float(heights[0]), float(heights[1])
    for _, ends in rays.parts():
        _count_hits(counts, (ends - corner) / scale, *terrain)
    for starts, ends in rays.parts():
        _count_misses(counts, seen, (starts - corner) / scale, (ends - corner) / scale, *terrain)
    occupied = counts[..., _HITS] > counts[..., _MISSES] * np.float32(_OCCUPIED / (1 - _OCCUPIED))
    return OccupancyGrid(occupied, _without_streaks(seen) & ~occupied, origin, resolution)


def _is_level(rays: Rays) -> bool:
    sample = rays.vectors[:: len(rays.vectors) // 10_000 + 1].astype(float)
    return bool(np.mean(np.abs(sample[:, 2]) <= _LEVEL * norms(sample)) > 0.98)


def _without_streaks(seen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Far rays leave single cells between them, in which a planner would find no way."""
    filled = seen.copy()
    filled[1:-1] |= seen[:-2] & seen[2:]
    filled[:, 1:-1] |= seen[:, :-2] & seen[:, 2:]
    return filled


@inline
def _layer(
    x: float, y: float, z: float, floor: Floats, tiles_a_cell: float, low: float, high: float
) -> int:
    """Negative under the band, and `_LAYERS` or more over it. With no floor, all is in one layer."""
    if floor.size == 0:
        return 0
    height = z - floor[int(x * tiles_a_cell), int(y * tiles_a_cell)]
    if height < low:
        return -1
    return int(min((height - low) / (high - low), 1.0) * _LAYERS)


@kernel
def _count_hits(
    counts: _Counts, ends: Floats2, floor: Floats2, tiles_a_cell: float, low: float, high: float
) -> None:
    for n in range(len(ends)):
        x, y = ends[n, 0], ends[n, 1]
        layer = _layer(x, y, ends[n, 2], floor, tiles_a_cell, low, high)
        if 0 <= layer < _LAYERS:
            counts[int(x), int(y), _HITS] += 1
            counts[int(x), int(y), _HIT_LAYERS] |= 1 << layer


@kernel
def _count_misses(
    counts: _Counts,
    seen: Annotated[NDArray[np.bool_], "boolean[:, ::1]"],
    starts: Floats2,
    ends: Floats2,
    floor: Floats2,
    tiles_a_cell: float,
    low: float,
    high: float,
) -> None:
    """Each ray is followed a cell at a time along its longer axis, up to the cell before its return."""
    for n in range(len(ends)):
        dx, dy, dz = ends[n, 0] - starts[n, 0], ends[n, 1] - starts[n, 1], ends[n, 2] - starts[n, 2]
        steps = max(abs(dx), abs(dy))
        for step in range(int(steps)):
            share = step / steps
            x, y = starts[n, 0] + share * dx, starts[n, 1] + share * dy
            layer = _layer(x, y, starts[n, 2] + share * dz, floor, tiles_a_cell, low, high)
            if layer < _LAYERS:
                i, j = int(x), int(y)
                seen[i, j] = True
                if layer >= 0 and counts[i, j, _HIT_LAYERS] >> layer & 1:
                    counts[i, j, _MISSES] += 1
