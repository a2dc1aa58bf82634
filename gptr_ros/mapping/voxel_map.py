"""A bounded map of planes at several scales.

Every point goes into several nested voxels, each twice as wide as the last. A query takes whichever of
their planes predicts it best: a fine one on a crate, a coarse one on a far wall that few rays reach.
"""

import math
from typing import Protocol

import numpy as np

from gptr_ros.arrays import Bools, Bools1, Floats, Floats1, Floats2, Ints, Ints2
from gptr_ros.geometry.small import Vec, dot, get, put, sub
from gptr_ros.kernels.compiled import inline, kernel
from gptr_ros.kernels.prefetch import prefetch
from gptr_ros.mapping import grid, planes

ANYWHERE: Floats = np.full(3, np.nan)
"""The place of a viewer that sees both sides of a plane."""
_KEY, _VOXEL, _SEEN = 0, 1, 2  # columns of the table; _SEEN has a bit for each of 4×4×4 cells
_WELL_SEEN = 100  # points in a finest voxel; more of them would outweigh the rest of a coarse one
_AHEAD = 8  # points whose memory is on its way while one is matched
_SHARED_ERROR = 10.0  # a plane's own error is common to the points that meet it


class PlaneMap(Protocol):
    """What a LiDAR asks of the map that it builds. `VoxelMap` says what each does."""

    @property
    def size(self) -> float: ...

    @property
    def count(self) -> int: ...

    def follow(self, size: float) -> None: ...

    def insert(self, points: Floats, viewer: Floats = ANYWHERE) -> Bools: ...

    def match(self, points: Floats, slack: Floats, viewer: Floats = ANYWHERE) -> Floats: ...

    def forget_beyond(self, centre: Floats, radius: float) -> None: ...

    def centroids(self) -> Floats: ...


class VoxelMap:
    def __init__(
        self, size: float, noise: float, capacity: int, levels: int = 4, coarsens: bool = False
    ) -> None:
        """`size` is the finest voxel's, `noise` the points' σ, and `capacity` the most voxels held.

        A full map forgets its farthest voxels or, if it `coarsens`, its finest.
        """
        self._levels, self._coarsens = levels, coarsens
        self._unit, self._level, self._noise = size, 0, noise
        self._voxels = np.zeros((capacity, planes.WIDTH))
        self._table = np.zeros((1 << 15, 3), np.int64)  # grows; a small one stays in the cache
        self.count = 0

    @property
    def size(self) -> float:
        return float(self._unit * 2.0**self._level)

    def follow(self, size: float) -> None:
        """Move one level towards a better finest size. All the other levels carry on."""
        octaves = math.log2(size / self.size)
        if abs(octaves) > 0.8:
            self._level += 1 if octaves > 0 else -1

    def insert(self, points: Floats, viewer: Floats = ANYWHERE) -> Bools:
        """Returns which points are the first in their cell, a quarter of the finest voxel wide."""
        novel, done = np.zeros(len(points), bool), 0
        while done < len(points):
            if self.count + self._levels > len(self._voxels) and self._coarsens:
                self._refill(self._rows(finest=False), len(self._table))
                self._level += 1
            elif self.count + self._levels > len(self._voxels):
                self._forget_far_from(np.median(points, axis=0))
            if self.count + self._levels > len(self._table) // 2:
                self._refill(self._rows(), 2 * len(self._table))
            added, self.count = _insert(
                self._table,
                self._voxels,
                self.count,
                self.size,
                self._level,
                self._levels,
                points[done:],
                novel[done:],
                viewer,
            )
            done += added
        return novel

    def match(self, points: Floats, slack: Floats, viewer: Floats = ANYWHERE) -> Floats:
        """Each point's plane (n, d) over its σ, or zeros. `slack` is the σ of the point's place.

        A plane is met only from the side that it was seen from, so that a thin wall keeps two faces.
        """
        return _match(
            self._table,
            self._voxels,
            self.size,
            self._level,
            self._levels,
            self._noise,
            points,
            slack,
            viewer,
        )

    def forget_beyond(self, centre: Floats, radius: float) -> None:
        rows = self._rows()
        is_near = self._distances(rows, centre) < radius
        if not is_near.all():
            self._refill(rows[is_near], len(self._table))

    def centroids(self) -> Floats:
        """One point for each of the finest voxels."""
        return self._voxels[self._rows(finest=True)[:, _VOXEL], planes.MEAN : planes.MEAN + 3]

    def _rows(self, finest: bool | None = None) -> Ints:
        """The table's rows: all, only the finest voxels', or all but those."""
        rows = self._table[self._table[:, _KEY] != grid.EMPTY]
        return (
            rows
            if finest is None
            else rows[((rows[:, _KEY] >> 57) & 31 == self._level & 31) == finest]
        )

    def _forget_far_from(self, centre: Floats) -> None:
        """Keep the nearer two thirds."""
        rows = self._rows()
        kept = 2 * len(rows) // 3
        nearest = np.argpartition(self._distances(rows, centre), kept)[:kept]
        self._refill(rows[nearest], len(self._table))

    def _distances(self, rows: Ints, centre: Floats) -> Floats:
        means = self._voxels[rows[:, _VOXEL], planes.MEAN : planes.MEAN + 3]
        return np.linalg.norm(means - centre, axis=1)

    def _refill(self, rows: Ints, table_size: int) -> None:
        self._table, self.count = np.zeros((table_size, 3), np.int64), len(rows)
        _compact(self._table, self._voxels, rows[np.argsort(rows[:, _VOXEL])])


@kernel
def _compact(table: Ints2, voxels: Floats2, rows: Ints2) -> None:
    """Fill an empty table from rows in the order of their voxels, which move down in place."""
    for v in range(len(rows)):
        row = grid.probe(table, rows[v, _KEY])
        table[row, _KEY], table[row, _VOXEL], table[row, _SEEN] = rows[v, _KEY], v, rows[v, _SEEN]
        for c in range(planes.WIDTH):
            voxels[v, c] = voxels[rows[v, _VOXEL], c]


@inline
def _prefetch_finest(
    table: Ints, voxels: Floats, size: float, level: int, point: Vec, has_row: bool
) -> None:
    """First the table's row, and once that has come, its voxel."""
    row = grid.home(table, grid.key_of(grid.cell_of(point, 4 / size), 2, level))
    if has_row:
        prefetch(voxels, table[row, _VOXEL], 0)
        prefetch(voxels, table[row, _VOXEL], planes.FITTED_COUNT - 1)
    else:
        prefetch(table, row, 0)


@kernel
def _insert(
    table: Ints2,
    voxels: Floats2,
    count: int,
    size: float,
    level: int,
    levels: int,
    points: Floats2,
    novel: Bools1,
    viewer: Floats1,
) -> tuple[int, int]:
    """Stops when either array is full. Returns the number of points added, and the count of voxels."""
    for n in range(len(points)):
        if count + levels > min(len(voxels), len(table) // 2):
            return n, count
        if n + _AHEAD < len(points):  # the finest voxels are the many that miss the cache
            _prefetch_finest(table, voxels, size, level, get(points, n + _AHEAD // 2, 0), True)
            _prefetch_finest(table, voxels, size, level, get(points, n + _AHEAD, 0), False)
        point = get(points, n, 0)
        cell = grid.cell_of(point, 4 / size)
        for step in range(levels):
            key = grid.key_of(cell, 2 + step, level + step)
            row = grid.probe(table, key)
            if table[row, _KEY] == grid.EMPTY:
                table[row, _KEY], table[row, _VOXEL] = key, count
                for c in range(planes.WIDTH):
                    voxels[count, c] = 0.0
                put(voxels, count, planes.VIEWER, (viewer[0], viewer[1], viewer[2]))
                count += 1
            planes.add_point(voxels, table[row, _VOXEL], point)
            if step == 0:
                bit = 1 << ((cell[0] & 3) << 4 | (cell[1] & 3) << 2 | cell[2] & 3)
                novel[n] = table[row, _SEEN] & bit == 0
                table[row, _SEEN] |= bit
                if voxels[table[row, _VOXEL], planes.COUNT] > _WELL_SEEN:
                    break
    return len(points), count


@inline
def _look_up(table: Ints, size: float, level: int, points: Floats, found: Ints) -> None:
    """Each point's voxel at each level, or −1. `found` has rows to spare, and holds the keys at first."""
    for n in range(len(points)):
        cell = grid.cell_of(get(points, n, 0), 4 / size)
        for step in range(found.shape[1]):
            found[n, step] = grid.key_of(cell, 2 + step, level + step)
    for n in range(len(points)):
        for step in range(found.shape[1]):
            prefetch(table, grid.home(table, found[n + _AHEAD, step]), 0)
            row = grid.probe(table, found[n, step])
            found[n, step] = -1 if table[row, _KEY] == grid.EMPTY else table[row, _VOXEL]


@kernel
def _match(
    table: Ints2,
    voxels: Floats2,
    size: float,
    level: int,
    levels: int,
    noise: float,
    points: Floats2,
    slack: Floats1,
    viewer: Floats1,
) -> Floats2:
    matched, found = np.zeros((len(points), 4)), np.zeros((len(points) + _AHEAD, levels), np.int64)
    _look_up(table, size, level, points, found)
    for n in range(len(points)):
        for step in range(levels):
            for column in 0, 8, 16, planes.WIDTH - 1:
                prefetch(voxels, found[n + _AHEAD, step], column)
        point, best = get(points, n, 0), np.inf
        for step in range(levels):
            v = found[n, step]
            if v < 0:
                continue
            if voxels[v, planes.COUNT] > 1.05 * voxels[v, planes.FITTED_COUNT]:
                planes.fit(voxels, v, size * (1 << step), noise)
            if voxels[v, planes.VARIANCE] >= best:
                continue
            mean, normal = get(voxels, v, planes.MEAN), get(voxels, v, planes.NORMAL)
            side = dot(normal, sub(get(voxels, v, planes.VIEWER), mean))
            if side * dot(normal, sub((viewer[0], viewer[1], viewer[2]), mean)) < 0:
                continue
            offset = sub(point, mean)
            variance = voxels[v, planes.VARIANCE] * (
                1 + _SHARED_ERROR * planes.leverage(voxels, v, offset)
            )
            total = variance + slack[n] ** 2
            if variance < best and dot(normal, offset) ** 2 < 25 * total:
                best, weight = variance, 1 / math.sqrt(total)
                put(matched, n, 0, (weight * normal[0], weight * normal[1], weight * normal[2]))
                matched[n, 3] = -weight * dot(normal, mean)
    return matched
