"""The points and the rays of a run's map, kept on disk until they are written."""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gptr_ros.arrays import Bools, Floats
from gptr_ros.disk import Record, Spool
from gptr_ros.geometry import rigid
from gptr_ros.io.files.rays import Fans
from gptr_ros.mapping import visibility
from gptr_ros.tables.point_files import write_ply

Placing = Callable[
    [Floats], Floats
]  # from the times at which points were mapped to each one's world_T_map

_VIEW_PERIOD, _VIEW_RADIUS = 0.5, 0.3  # seconds between views; metres within which scans share one
_ASKED = (
    -16,
    -8,
    -4,
    -2,
    1,
    2,
    3,
    5,
    8,
    12,
    18,
    26,
    40,
    60,
)  # the views that a point is held against
_SEEN_THROUGH = 2  # views; a thin pole may slip between the rays of one
_FAN_RAYS = 1500  # kept of a scan: all of a 2D LiDAR's, and 90 kB a second of a 3D one's
_FULL_WORTH = (
    15.0  # metres; up to this length in plan, a ray is the likelier to be kept the longer it is
)
_FANS_AN_UPDATE = 2  # as from two LiDARs; more shorten a live run's history of rays
FLOAT32_REACH = 4000.0  # metres, within which a float32 keeps millimetres


class Chunk(NamedTuple):
    record: Record
    time: float
    view: int
    """The number of the view that was open."""
    epoch: int
    """Counts the new maps, whose views say nothing of each other's points."""


class MapLog:
    """The undistorted points that were new to the map. Those of things that have moved are left out on reading."""

    def __init__(self, limit: int | None = None) -> None:
        self._spool = Spool(1)
        self._chunks: deque[Chunk] = deque(maxlen=limit)
        self._views: deque[Chunk] = deque(maxlen=limit)
        self._fans: deque[Chunk] = deque(maxlen=limit and limit * _FANS_AN_UPDATE)
        self._random = np.random.default_rng(0)
        self._open: tuple[float, Floats, Floats] | None = None
        self._view = self._epoch = 0

    def add(self, time: float, points: Floats, intensities: Floats) -> None:
        if len(points):
            self._chunks.append(self._stored(time, np.column_stack([points, intensities])))

    def add_returns(self, time: float, origin: Floats, points: Floats) -> None:
        if self._open and time > self._open[0] + _VIEW_PERIOD:
            began, position, ranges = self._open
            free = visibility.free_ranges(ranges).astype(np.float16)
            self._views.append(self._stored(began, free, position))
            self._open, self._view = None, self._view + 1
        _, position, ranges = self._open = self._open or (
            time,
            origin.copy(),
            visibility.empty_view(),
        )
        if np.linalg.norm(origin - position) < _VIEW_RADIUS:
            visibility.add_returns(ranges, position, points)

    def add_rays(self, time: float, origin: Floats, points: Floats) -> None:
        vectors = points - origin
        if len(points) > _FAN_RAYS:  # by lot, as every n-th would keep only some of the beams
            worth = np.minimum(np.hypot(vectors[:, 0], vectors[:, 1]), _FULL_WORTH)
            vectors = vectors[self._random.random(len(points)) * worth.sum() <= _FAN_RAYS * worth]
        self._fans.append(self._stored(time, vectors.astype(np.float16), origin))

    def begin_anew(self) -> None:
        self._open, self._view, self._epoch = None, self._view + 1, self._epoch + 1

    def after(self, earlier: "MapLog", until: float) -> "MapLog":
        """One to read from, with another's points from before a time."""
        both, epochs = copy.copy(self), earlier._epoch + 1
        both._chunks, both._views, both._fans = (
            deque(
                [c for c in list(old) if c.time < until]
                + [c._replace(epoch=c.epoch + epochs) for c in list(own)]
            )
            for old, own in (
                (earlier._chunks, self._chunks),
                (earlier._views, self._views),
                (earlier._fans, self._fans),
            )
        )
        return both

    def write(self, path: Path, placing: Placing) -> None:
        """Coordinates are float32, unless they are too large to keep millimetres that way."""
        kept = list(self._standing())
        placings = placing(np.array([chunk.time for chunk, _ in kept]))
        extents = [np.abs(chunk.record.read()[0][:, :3]).max() for chunk, _ in kept[::50]]
        is_far = max([np.abs(placings[:, :3, 3]).max(initial=0), *extents]) > FLOAT32_REACH
        layout = np.dtype([*((a, "<f8" if is_far else "<f4") for a in "xyz"), ("intensity", "<f4")])

        def parts() -> Iterator[NDArray[np.void]]:
            for (chunk, stands), world_T_map in zip(kept, placings, strict=True):
                rows = chunk.record.read()[0][stands]
                vertices = np.empty(len(rows), layout)
                vertices["x"], vertices["y"], vertices["z"] = rigid.apply(
                    world_T_map, rows[:, :3]
                ).T
                vertices["intensity"] = rows[:, 3]
                yield vertices

        write_ply(path, layout, sum(int(stands.sum()) for _, stands in kept), parts())

    def points(self, placing: Placing, most: int | None = None) -> Floats:
        step, kept = len(self) // most + 1 if most else 1, list(self._standing())
        placings = placing(np.array([chunk.time for chunk, _ in kept]))
        parts = (
            rigid.apply(world_T_map, chunk.record.read()[0][stands, :3][::step])
            for (chunk, stands), world_T_map in zip(kept, placings, strict=True)
        )
        return np.concatenate([np.zeros((0, 3)), *parts])

    def fans(self, placing: Placing, most: int | None = None) -> Fans:
        fans = list(self._fans)
        sizes = np.array([fan.record.layout[0][1][0] for fan in fans], np.int64)
        step = int(sizes.sum()) // most + 1 if most else 1
        placings = placing(np.array([fan.time for fan in fans]))

        def placed() -> Iterator[tuple[Floats, NDArray[np.float16]]]:
            for fan, world_T_map in zip(fans, placings, strict=True):
                (vectors, origin), turn = fan.record.read(), world_T_map[:3, :3]
                turned = (vectors[::step] @ turn.T).astype(np.float16)
                yield turn @ origin + world_T_map[:3, 3], turned

        return Fans(-(-sizes // step), placed())

    def __len__(self) -> int:
        return sum(chunk.record.layout[0][1][0] for chunk in list(self._chunks))

    def _stored(self, time: float, *arrays: NDArray[np.floating]) -> Chunk:
        self._spool.append(arrays)
        return Chunk(self._spool.records[-1], time, self._view, self._epoch)

    def _standing(self) -> Iterator[tuple[Chunk, Bools]]:
        views = {(view.epoch, view.view): view.record for view in list(self._views)}
        for (epoch, own), group in itertools.groupby(
            list(self._chunks), lambda c: (c.epoch, c.view)
        ):
            asked = (views[key].read() for step in _ASKED if (key := (epoch, own + step)) in views)
            others = [(free.astype(float), origin) for free, origin in asked]
            for chunk in group:
                points = chunk.record.read()[0][:, :3].copy()
                counts = np.zeros(len(points), np.int64)
                for free, origin in others:
                    visibility.count_seen_through(counts, free, origin, points)
                yield chunk, counts < _SEEN_THROUGH
