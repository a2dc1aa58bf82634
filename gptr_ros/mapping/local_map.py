"""The map that the LiDARs build as they go."""

from collections.abc import Callable

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.mapping.voxel_map import VoxelMap

MapListener = Callable[[Floats, Floats], None]  # takes world points new to the map, and intensities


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

    def extend(self, world: Floats, intensities: Floats, size: float, leads: bool) -> float:
        """Returns the share of the points that fell on new ground. One LiDAR `leads` on the voxels' size."""
        self.voxels = self.voxels or self.make_voxels(size, self._noise, self._capacity)
        if leads:
            self.voxels.follow(size)
        novel = self.voxels.insert(world - self.origin)
        if self._on_mapped:
            self._on_mapped(world[novel], intensities[novel])
        return float(novel.mean())

    def clear(self) -> None:
        if self.voxels:
            self.voxels = self.make_voxels(self.voxels.size, self._noise, self._capacity)
