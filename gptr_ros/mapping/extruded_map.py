"""A 2D LiDAR's map, as a map of planes: each point stands for a piece of upright wall."""

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.mapping.voxel_map import VoxelMap

_COPIES = 6  # of each point, enough for a plane in each voxel that its wall passes
_HEIGHT = 1.6  # voxels above and below the scan's plane


class ExtrudedMap(VoxelMap):
    def __init__(self, world_T_plane: Floats, size: float, noise: float, capacity: int) -> None:
        super().__init__(size, noise, capacity)
        self._normal, self._origin = world_T_plane[:3, 2], world_T_plane[:3, 3]
        self._rng = np.random.default_rng(0)

    def insert(self, points: Floats) -> Bools:
        flat = self._flattened(points)
        layers = (np.arange(_COPIES)[:, None] + self._rng.random((_COPIES, len(flat)))) / _COPIES
        novel = super().insert(flat)
        super().insert(
            (flat + (_HEIGHT * self.size * (2 * layers - 1))[..., None] * self._normal).reshape(
                -1, 3
            )
        )
        return novel

    def match(self, points: Floats, slack: Floats) -> Floats:
        """Upright planes only: the noise of a fit must not tilt a wall."""
        planes = super().match(self._flattened(points), slack)
        tilts = planes[:, :3] @ self._normal
        planes[:, :3] -= np.outer(tilts, self._normal)
        planes[:, 3] += tilts * (self._origin @ self._normal)
        planes[np.abs(tilts) > 0.5 * np.linalg.norm(planes[:, :3], axis=1)] = 0.0
        return planes

    def centroids(self) -> Floats:
        return self._flattened(super().centroids())

    def _flattened(self, points: Floats) -> Floats:
        return points - np.outer((points - self._origin) @ self._normal, self._normal)
