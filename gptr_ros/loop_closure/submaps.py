"""Cut a LiDAR's surfaces into submaps: stretches short enough to be rigid, and long enough to be recognized."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, median, norms
from gptr_ros.disk import Record, Spool
from gptr_ros.mapping.grid import thin
from gptr_ros.mapping.localization import Surfaces
from gptr_ros.mapping.place_search import likely_ups

_DEPTHS, _LENGTHS = (
    1.2,
    (5.0, 25.0),
)  # a submap's path, in the scene's median depths and within these metres
_LONGEST, _LONGEST_AFTER_A_LOSS = 30.0, 3.0  # seconds
_STRIDE = 0.5  # metres; shaking on the spot is no travel
_MOST_OPEN, _FEWEST = 60_000, 150  # points
_IN_A_SLICE = 0.08  # metres between points, of which a 2D LiDAR has few to spare


class Keyframe(NamedTuple):
    """What left the window in one update, in the solver's frame. Normals face the LiDAR."""

    time: float
    position: Floats
    surfaces: Surfaces
    voxel: float
    epoch: int
    """Counts the maps that the LiDAR has begun."""
    drift: Floats
    up: Floats | None
    """If gravity or a 2D LiDAR's plane shows it."""
    is_flat: bool = False
    """Whether it is a 2D LiDAR's slice, and the body stays in that plane."""


@dataclass(frozen=True)
class Submap:
    record: Record
    span: tuple[float, float]
    centre: Floats
    """The LiDAR's position in the middle of the span."""
    depth: float
    spacing: float
    travel: float
    """From the start of the run to the middle."""
    epoch: int
    drift: Floats
    up: Floats
    knows_up: bool
    is_flat: bool

    @property
    def time(self) -> float:
        return sum(self.span) / 2

    def surfaces(self) -> Surfaces:
        points, normals = (array.astype(float) for array in self.record.read())
        return Surfaces(points + self.centre, normals)


class SubmapCutter:
    def __init__(self) -> None:
        self._spool, self._open, self._travels = Spool(1), list[Keyframe](), list[float]()
        self._parts: list[Surfaces] = []
        self._travel, self._last_stop = 0.0, np.full(3, np.nan)
        self._up, self._epoch = np.array([0, 0, 1.0]), 0
        self._depths: list[float] = []

    def add(self, keyframe: Keyframe) -> Submap | None:
        """The submap that this completes, if any."""
        is_new_map = bool(self._open) and keyframe.epoch != self._open[0].epoch
        done = self.so_far() if is_new_map or (self._open and self._is_full()) else None
        if done:
            self._up, self._epoch = done.up, done.epoch
        if done or is_new_map:  # else it has too few points yet, and goes on
            self._open, self._parts, self._travels, self._depths = [], [], [], []
        if not (stride := float(np.linalg.norm(keyframe.position - self._last_stop))) < _STRIDE:
            self._travel, self._last_stop = self._travel + np.nan_to_num(stride), keyframe.position
        self._parts.append(keyframe.surfaces)
        if sum(len(part.points) for part in self._parts) > _MOST_OPEN:
            self._parts = [_thinned(self._parts, keyframe)]
        self._depths.append(median(norms(keyframe.surfaces.points[::10] - keyframe.position)))
        self._open.append(keyframe._replace(surfaces=Surfaces(np.zeros((0, 3)), np.zeros((0, 3)))))
        self._travels.append(self._travel)
        return done

    def so_far(self) -> Submap | None:
        """The open one, as far as it has got."""
        if not self._open:
            return None
        middle, last = self._open[len(self._open) // 2], self._open[-1]
        points, normals = _thinned(self._parts, middle)
        if len(points) < _FEWEST:
            return None
        self._spool.append(
            [(points - middle.position).astype(np.float32), normals.astype(np.float32)]
        )
        up = last.up if last.up is not None else self._ground_normal(normals)
        return Submap(
            self._spool.records[-1],
            (self._open[0].time, last.time),
            middle.position,
            float(np.median(self._depths)),
            middle.voxel,
            self._travels[len(self._open) // 2],
            middle.epoch,
            middle.drift,
            up,
            last.up is not None,
            last.is_flat,
        )

    def _is_full(self) -> bool:
        seconds = self._open[-1].time - self._open[0].time
        length = min(max(_DEPTHS * self._depths[len(self._depths) // 2], _LENGTHS[0]), _LENGTHS[1])
        longest = _LONGEST if self._open[0].epoch == self._epoch else _LONGEST_AFTER_A_LOSS
        return bool(self._travel - self._travels[0] > length or seconds > longest)

    def _ground_normal(self, normals: Floats) -> Floats:
        """Of the directions that most surfaces face, the nearest to the last submap's."""
        ups = [up / np.linalg.norm(up) for up in likely_ups(normals[:: len(normals) // 2000 + 1])]
        return max(ups, key=lambda up: up @ self._up, default=self._up)


def _thinned(parts: list[Surfaces], like: Keyframe) -> Surfaces:
    points, normals = map(np.concatenate, zip(*parts, strict=True))
    if like.is_flat and like.up is not None:
        points -= np.outer((points - like.position) @ like.up, like.up)
    kept = thin(points, _IN_A_SLICE if like.is_flat else like.voxel)
    return Surfaces(points[kept], normals[kept])
