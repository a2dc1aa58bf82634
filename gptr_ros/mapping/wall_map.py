"""A 2D LiDAR's map: the pieces of upright wall that it has seen on its last metres.

A scan has too few points to fill voxels, so each piece takes its direction from its nearest neighbours. A piece
that goes unseen is forgotten. Met again after a long way round, it would lie where the drift had left it.
"""

import math

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Bools, Bools1, Floats, Floats1, Floats2, Ints2
from gptr_ros.geometry import rigid
from gptr_ros.kernels.compiled import inline, kernel
from gptr_ros.mapping.grid import thin
from gptr_ros.mapping.voxel_map import ANYWHERE

MEMORY = 12.0  # metres of travel
_PIECE = 0.06  # metres; a point this near to a piece is averaged into it
_MOST_AVERAGED, _MOST_PIECES = 10, 20_000
_NEIGHBOURS, _NEIGHBOURHOOD = 7, 0.6  # that a piece's direction is fitted to, and metres to them
_OVERHANG = 0.2  # metres that a point may lie from its piece, beyond its slack
_STRIDE = 0.2  # metres; shaking on the spot is no travel
# A piece's columns. Its σ is the scatter of its neighbours about its line, and infinite with too few.
_PLACE, _TO_EYE, _NORMAL, _SIGMA, _COUNT, _SEEN = 0, 2, 4, 6, 7, 8


class WallMap:
    """It lies in the plane of x and y of `world_T_plane`, and its planes stand upright on that."""

    def __init__(self, world_T_plane: Floats, size: float, noise: float, capacity: int) -> None:
        self._world_T_plane, self._plane_T_world = world_T_plane, rigid.invert(world_T_plane)
        self.size, self._noise = size, noise
        self._pieces: Floats = np.zeros((0, 9))
        self._tree = scipy.spatial.cKDTree(self.places)
        self._travel, self._last_stop = 0.0, np.full(2, np.nan)

    @property
    def count(self) -> int:
        return len(self._pieces)

    @property
    def places(self) -> Floats:
        """In the plane, (N, 2)."""
        return self._pieces[:, _PLACE : _PLACE + 2]

    def rays(self) -> Floats:
        """Each piece's place, and the place that it was first seen from: (N, 2, 2), in the plane."""
        return np.stack([self.places, self.places + self._pieces[:, _TO_EYE : _TO_EYE + 2]], axis=1)

    def follow(self, size: float) -> None:
        self.size = size

    def insert(self, points: Floats, viewer: Floats = ANYWHERE) -> Bools:
        """Returns which points have become new pieces."""
        places, eye = self._flattened(points), self._flattened(viewer)
        if not (stride := math.dist(eye, self._last_stop)) < _STRIDE:
            self._travel, self._last_stop = self._travel + float(np.nan_to_num(stride)), eye
        to_eye = np.nan_to_num(eye - places)
        nearest = self._tree.query(places, 2, distance_upper_bound=_PIECE)[1]
        is_new = ~_average(self._pieces, nearest, places, to_eye, self._travel)
        rows = np.flatnonzero(is_new)
        rows = rows[thin(np.pad(places[rows], [(0, 0), (0, 1)]), _PIECE)] if len(rows) else rows
        new = np.zeros((len(rows), 9))
        new[:, :_NORMAL] = np.hstack([places, to_eye])[rows]
        new[:, _COUNT], new[:, _SEEN] = 1, self._travel
        touched = np.zeros(self.count + 1, bool)
        touched[nearest] = True
        touched = np.append(touched[:-1], np.ones(len(new), bool))
        pieces = np.vstack([self._pieces, new])
        kept = np.flatnonzero(pieces[:, _SEEN] > self._travel - MEMORY)[-_MOST_PIECES:]
        self._pieces, own = pieces[kept], np.flatnonzero(touched[kept])
        self._tree = scipy.spatial.cKDTree(self.places, balanced_tree=False, compact_nodes=False)
        around = self._tree.query(
            self.places[own], _NEIGHBOURS, distance_upper_bound=_NEIGHBOURHOOD
        )
        _fit_lines(self._pieces, np.column_stack([own, around[1]]))
        return np.isin(np.arange(len(points)), rows)

    def match(self, points: Floats, slack: Floats, viewer: Floats = ANYWHERE) -> Floats:
        """As `VoxelMap.match`."""
        places, reach = self._flattened(points), _OVERHANG + 3 * float(slack.max(initial=0))
        nearest = self._tree.query(np.nan_to_num(places), 3, distance_upper_bound=reach)[1]
        planes = _match(self._pieces, nearest, places, slack, self._flattened(viewer), self._noise)
        return planes @ self._plane_T_world

    def forget_beyond(self, centre: Floats, radius: float) -> None:
        """It forgets by travel."""

    def centroids(self) -> Floats:
        return rigid.apply(self._world_T_plane, np.pad(self.places, [(0, 0), (0, 1)]))

    def _flattened(self, points: Floats) -> Floats:
        return np.ascontiguousarray(rigid.apply(self._plane_T_world, points)[..., :2])


@kernel
def _average(
    pieces: Floats2, nearest: Ints2, places: Floats2, to_eye: Floats2, travel: float
) -> Bools1:
    """Each point into the nearest piece that was seen from its side. Returns which had one."""
    had_one = np.zeros(len(places), np.bool_)
    for n in range(len(places)):
        for p in nearest[n]:
            if p < len(pieces) and not had_one[n]:
                piece = pieces[p]
                if piece[_NORMAL] * to_eye[n, 0] + piece[_NORMAL + 1] * to_eye[n, 1] >= 0:
                    had_one[n], piece[_SEEN] = True, travel
                    piece[_COUNT] += 1
                    if piece[_COUNT] <= _MOST_AVERAGED:
                        for axis in range(2):
                            piece[axis] += (places[n, axis] - piece[axis]) / piece[_COUNT]
    return had_one


@inline
def _faces(pieces: Floats, one: int, other: int) -> bool:
    """Whether the other was seen from in front of the one. One that has no normal yet faces every way."""
    x, y = pieces[other, _TO_EYE], pieces[other, _TO_EYE + 1]
    return bool(pieces[one, _NORMAL] * x + pieces[one, _NORMAL + 1] * y >= 0)


@kernel
def _fit_lines(pieces: Floats2, around: Ints2) -> None:
    """Each row has a piece, and then its neighbours. Those that were seen from its far side do not count."""
    for row in around:
        own = pieces[row[0]]
        count = x = y = xx = xy = yy = 0.0
        for p in row[1:]:
            if p < len(pieces):
                other = pieces[p]
                if _faces(pieces, p, row[0]) and _faces(pieces, row[0], p):
                    dx, dy = other[0] - own[0], other[1] - own[1]
                    count, x, y = count + 1, x + dx, y + dy
                    xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
        xx, xy, yy = xx - x * x / count, xy - x * y / count, yy - y * y / count
        angle = math.atan2(2 * xy, xx - yy) / 2
        nx, ny = -math.sin(angle), math.cos(angle)
        side = 1.0 if nx * own[_TO_EYE] + ny * own[_TO_EYE + 1] >= 0 else -1.0
        scatter = max(nx * nx * xx + 2 * nx * ny * xy + ny * ny * yy, 0.0)
        own[_SIGMA] = math.sqrt(scatter / (count - 2)) if count > 2 else math.inf
        if count > 2:
            own[_NORMAL], own[_NORMAL + 1] = side * nx, side * ny


@kernel
def _match(
    pieces: Floats2, nearest: Ints2, places: Floats2, slack: Floats1, eye: Floats1, noise: float
) -> Floats2:
    planes = np.zeros((len(places), 4))
    for n in range(len(places)):
        for p in nearest[n]:
            if p == len(pieces):
                break
            x, y, nx, ny = pieces[p, 0], pieces[p, 1], pieces[p, _NORMAL], pieces[p, _NORMAL + 1]
            is_behind = nx * (eye[0] - x) + ny * (eye[1] - y) < 0
            is_near = math.hypot(places[n, 0] - x, places[n, 1] - y) < _OVERHANG + 3 * slack[n]
            if is_near and not is_behind and pieces[p, _SIGMA] < math.inf:
                sigma = math.sqrt(noise**2 + 2 * pieces[p, _SIGMA] ** 2 + slack[n] ** 2)
                planes[n, 0], planes[n, 1] = nx / sigma, ny / sigma
                planes[n, 3] = -(nx * x + ny * y) / sigma + 1e-12  # zero would mean no match
                break
    return planes
