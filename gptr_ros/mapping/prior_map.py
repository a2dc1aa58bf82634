"""A map that was made beforehand, as planes."""

import logging
from collections.abc import Iterable

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.mapping.grid import thin
from gptr_ros.mapping.voxel_map import VoxelMap

log = logging.getLogger(__name__)

_COARSE = 0.005  # metres between float32 values, which they pass 65 km from the origin
_FINEST, _LEVELS = 0.25, 6  # from a dense survey's detail to the far ground of a sparse map
_ROUGHEST = 3.0  # a plane's σ, over the scans' noise
_MOST_SAMPLES = 400_000


class PriorMap:
    """Takes a survey of any size in bounded memory: when it is full, its finest voxels go.

    Voxels hold float64 moments about their own mean, so UTM coordinates keep their millimetres.
    """

    def __init__(self, parts: Iterable[Floats], noise: float, capacity: int) -> None:
        self.voxels, self._noise = VoxelMap(_FINEST, noise, capacity, _LEVELS, coarsens=True), noise
        steps = np.zeros(3)
        for points in parts:
            self.voxels.insert(points)
            steps = np.maximum(steps, _rounding_steps(points))
        self.rounding = np.diag(steps**2 / 12)
        """The covariance of its place. All of a wall along an axis is rounded the same way, so none averages out."""
        if steps.any():
            log.warning(
                "The map was saved as float32 far from its origin, which rounds x, y and z to %.2g, %.2g and "
                "%.2g m. σ allows for that. Save it as float64 or LAS, or about a nearer origin.",
                *steps,
            )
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


def _rounding_steps(points: Floats) -> Floats:
    """Along each axis whose values are all float32 and coarse for it. Zero along the others."""
    single = points.astype(np.float32)
    steps = np.spacing(np.abs(single).max(axis=0, initial=0)).astype(float)
    # Text keeps only some digits of a float32.
    is_single = (np.abs(points - single) <= steps / 20).all(axis=0) & (len(points) > 10)
    return steps * (is_single & (steps > _COARSE))
