"""A map that was made beforehand, as planes."""

from collections.abc import Iterable

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.mapping.grid import thin
from gptr_ros.mapping.voxel_map import VoxelMap

_FINEST, _LEVELS = 0.25, 6  # from a dense survey's detail to the far ground of a sparse map
_ROUGHEST = 3.0  # a plane's σ, over the scans' noise
_MOST_SAMPLES = 400_000


class PriorMap:
    """Takes a survey of any size in bounded memory: when it is full, its finest voxels go.

    Voxels hold float64 moments about their own mean, so UTM coordinates keep their millimetres.
    """

    def __init__(self, parts: Iterable[Floats], noise: float, capacity: int) -> None:
        self.voxels, self._noise = VoxelMap(_FINEST, noise, capacity, _LEVELS, coarsens=True), noise
        for points in parts:
            self.voxels.insert(points)
        self.samples, self.spacing = self.voxels.centroids(), self.voxels.size
        """Points all over its surfaces, about `spacing` apart, for searching."""
        while len(self.samples) > _MOST_SAMPLES:
            self.spacing *= 1.5
            self.samples = self.samples[thin(self.samples, self.spacing)]

    def match(self, points: Floats, slack: Floats) -> Floats:
        """As `VoxelMap.match`, but for rough planes, which would fit a wrong pose just as well.

        A survey's planes are thinner than the scans that meet them, so the scans' noise is added.
        """
        slack = np.hypot(slack, self._noise)
        planes = self.voxels.match(points, slack)
        information = np.einsum("ni,ni->n", planes[:, :3], planes[:, :3])
        return planes * (information * (slack**2 + (_ROUGHEST * self._noise) ** 2) > 1)[:, None]
