"""The map that the LiDARs build as they go."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.mapping.voxel_map import VoxelMap


class MapListener(Protocol):
    """Keeps the whole map, of which the local one is a bounded part."""

    def add(self, time: float, points: Floats, intensities: Floats) -> None:
        """World points that are new to the map."""

    def add_returns(self, time: float, origin: Floats, points: Floats) -> None:
        """All of a LiDAR's points, new or not, which show the space before them to be empty."""

    def begin_anew(self) -> None: ...


class LocalMap:
    """Its voxels are made by the first points, since their size follows the scene."""

    def __init__(self, noise: float, capacity: int, on_mapped: MapListener | None = None) -> None:
        self._noise, self._capacity, self._on_mapped = noise, capacity, on_mapped
        self.voxels: VoxelMap | None = None
        self.make_voxels: Callable[[float, float, int], VoxelMap] = VoxelMap
        """From a voxel size, a noise and a capacity."""
        self.origin: Floats = np.zeros(3)
        """Where the voxels' frame is in the world. Moving this moves the whole map."""

    def match(self, world: Floats, slack: Floats) -> Floats:
        if not self.voxels:
            return np.zeros((len(world), 4))
        planes = self.voxels.match(world - self.origin, slack)
        planes[:, 3] -= planes[:, :3] @ self.origin
        return planes

    def extend(
        self, time: float, world: Floats, intensities: Floats, size: float, leads: bool
    ) -> float:
        """Returns the share of the points that fell on new ground. One LiDAR `leads` on the voxels' size."""
        self.voxels = self.voxels or self.make_voxels(size, self._noise, self._capacity)
        if leads:
            self.voxels.follow(size)
        novel = self.voxels.insert(world - self.origin)
        if self._on_mapped is not None:
            self._on_mapped.add(time, world[novel], intensities[novel])
        return float(novel.mean())

    def note_returns(self, time: float, origin: Floats, world: Floats) -> None:
        if self._on_mapped is not None:
            self._on_mapped.add_returns(time, origin, world)

    def clear(self) -> None:
        if self._on_mapped is not None:
            self._on_mapped.begin_anew()
        if self.voxels:
            self.voxels = self.make_voxels(self.voxels.size, self._noise, self._capacity)
