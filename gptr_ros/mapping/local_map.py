"""The map that the LiDARs build as they go."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.mapping.voxel_map import ANYWHERE, PlaneMap, VoxelMap

_MANY_POINTS = 10_000  # fewer are inserted sooner than they are handed to another thread


class MapListener(Protocol):
    """Keeps the whole map, of which the local one is a bounded part."""

    def add(self, time: float, points: Floats, intensities: Floats) -> None:
        """World points that are new to the map."""

    def add_returns(self, time: float, origin: Floats, points: Floats) -> None:
        """All of a LiDAR's points, new or not, which show the space before them to be empty."""

    def add_rays(self, time: float, origin: Floats, points: Floats) -> None:
        """The same of any LiDAR and a short time, for the occupancy grid."""

    def begin_anew(self) -> None: ...


class LocalMap:
    """Its voxels are made by the first points, since their size follows the scene.

    Large scans go in on another thread, while the estimator predicts the next scan. Whatever reads the map first
    waits for them, so that no result depends on timing.
    """

    def __init__(self, noise: float, capacity: int, on_mapped: MapListener | None = None) -> None:
        self._noise, self._capacity, self._on_mapped = noise, capacity, on_mapped
        self._thread, self._pending = ThreadPoolExecutor(1), deque[Future[Any]]()
        self._novelty = 1.0
        self.voxels: PlaneMap | None = None
        self.make_voxels: Callable[[float, float, int], PlaneMap] = VoxelMap
        """From a voxel size, a noise and a capacity."""
        self.origin: Floats = np.zeros(3)
        """Where the voxels' frame is in the world. Moving this moves the whole map."""

    def match(self, world: Floats, slack: Floats, viewer: Floats = ANYWHERE) -> Floats:
        if not self.voxels:
            return np.zeros((len(world), 4))
        self.settle()
        if not self.origin.any():
            return self.voxels.match(world, slack, viewer)
        planes = self.voxels.match(world - self.origin, slack, viewer - self.origin)
        planes[:, 3] -= planes[:, :3] @ self.origin
        return planes

    def extend(
        self,
        time: float,
        world: Floats,
        intensities: Floats,
        size: float,
        viewer: Floats = ANYWHERE,
    ) -> float:
        """Returns the share of the last call's points that fell on new ground."""
        self.settle()
        novelty = self._novelty
        voxels = self.voxels = self.voxels or self.make_voxels(size, self._noise, self._capacity)
        voxels.follow(size)
        self._do(len(world), self._grow, voxels, time, world, intensities, viewer, self.origin)
        return novelty

    def scratch_voxels(self, size: float, capacity: int) -> PlaneMap:
        """An empty map of the same kind."""
        return self.make_voxels(size, self._noise, capacity)

    def settle(self) -> None:
        """Wait until the voxels and the listener are up to date."""
        while self._pending:
            self._pending.popleft().result()

    def forget_beyond(self, centre: Floats, radius: float) -> None:
        if self.voxels:
            self._do(self.voxels.count, self.voxels.forget_beyond, centre - self.origin, radius)

    def centroids(self) -> Floats:
        self.settle()
        return self.voxels.centroids() + self.origin if self.voxels else np.zeros((0, 3))

    def note_returns(self, time: float, origin: Floats, world: Floats) -> None:
        if self._on_mapped is not None:
            self._do(0, self._on_mapped.add_returns, time, origin, world)

    def note_rays(self, time: float, origin: Floats, world: Floats) -> None:
        if self._on_mapped is not None:
            self._do(0, self._on_mapped.add_rays, time, origin, world)

    def clear(self) -> None:
        self.settle()
        if self._on_mapped is not None:
            self._on_mapped.begin_anew()
        if self.voxels:
            self.voxels = self.make_voxels(self.voxels.size, self._noise, self._capacity)

    def _do(self, points: int, work: Callable[..., None], *arguments: Any) -> None:
        """At once if it is little, and nothing else is still to be done before it."""
        if points < _MANY_POINTS and not self._pending:
            work(*arguments)
        else:
            self._pending.append(self._thread.submit(work, *arguments))

    def _grow(
        self,
        voxels: PlaneMap,
        time: float,
        world: Floats,
        intensities: Floats,
        viewer: Floats,
        origin: Floats,
    ) -> None:
        rows = voxels.insert(world - origin if origin.any() else world, viewer - origin).nonzero()[
            0
        ]
        if self._on_mapped is not None:
            self._on_mapped.add(time, world.take(rows, axis=0), intensities[rows])
        self._novelty = len(rows) / len(world)
