"""How well a scan lies on the map, as evidence of whether the LiDAR is tracking."""

from enum import Enum, auto

import numpy as np

from gptr_ros.arrays import Floats, norms
from gptr_ros.sensors.lidar import mounts
from gptr_ros.sensors.lidar.matching import residuals_of
from gptr_ros.sensors.timeline import scattered

JUDGED = 400  # points
_FEWEST = 40  # that meet the map, below which the scan is of new ground and proves nothing
_ON_ITS_PLANE = 3.0  # σ
_WORSE, _POOR, _MUCH_WORSE = 0.93, 0.87, 0.7  # of the usual share
_LEAST = 0.35  # of a scan's points that meet the map: no scene is so rough that fewer lie on it
_SMOOTHING = 0.1
_RELUCTANCE = (
    10  # times as slowly is a worse share learnt, or a creeping failure would become usual
)
_HARMFUL, _SIGNIFICANT = 0.03, 3.0  # the share of that move that is left as a residual, and its σ


class Fit(Enum):
    GOOD = auto()
    DOUBTFUL = auto()
    """Worth a search for a better pose."""
    POOR = auto()
    """Much may be moving, or the pose may be wrong."""
    BAD = auto()


def explained_share(
    world: Floats, match: mounts.Match, voxel: float, judged: int = JUDGED
) -> float | None:
    """Of the points that are near a plane of the map, those that lie on one. Each direction that the planes face
    counts alike, since the ground fits many a wrong pose. None if few are near a plane.
    """
    world = world[scattered(len(world), judged / len(world))]
    tight, wide = (match(world, np.full(len(world), slack)) for slack in (0.0, voxel / 3))
    on_plane = (tight[:, 3] != 0) & (np.abs(residuals_of(tight, world)) < _ON_ITS_PLANE)
    near = on_plane | (wide[:, 3] != 0)
    if np.count_nonzero(near) < _FEWEST:
        return None
    normals, on_plane = np.where(on_plane[:, None], tight, wide)[near, :3], on_plane[near]
    facing = np.abs(normals @ np.linalg.eigh(normals.T @ normals)[1]).argmax(axis=1)
    weights = 1 / (np.bincount(facing, minlength=3) + _FEWEST)[facing]
    return float(weights @ on_plane / weights.sum())


class FitMonitor:
    """Foliage and sparse scans fit worse than rooms, so a scan is held against those before it."""

    def __init__(self) -> None:
        self.usual: float | None = None

    def judge(self, share: float | None, before: Fit, must_overlap: bool = False) -> Fit:
        """A scan that meets nothing is of new ground, unless it `must_overlap` or the one `before` was going astray."""
        if share is None:
            return Fit.BAD if must_overlap or before in (Fit.POOR, Fit.BAD) else Fit.GOOD
        usual = self.usual or share
        if share < max(_MUCH_WORSE * usual, _LEAST):
            return Fit.BAD
        if share < _POOR * usual:
            return Fit.POOR
        return Fit.DOUBTFUL if share < _WORSE * usual else Fit.GOOD

    def learn(self, share: float | None) -> None:
        if share is not None:
            change = share - (self.usual or share)
            self.usual = share - change + _SMOOTHING * max(change, change / _RELUCTANCE)


def sharpness(planes: Floats, residuals: Floats) -> float:
    """The mean density of the points at their planes. Thin planes that are met closely make it high."""
    return float(np.mean(norms(planes[:, :3]) * np.exp(-(residuals**2) / 2)))


class UndistortionMonitor:
    """Where undistortion does harm, each point misses its plane in the direction that it was moved in."""

    def __init__(self) -> None:
        self._products = self._squares = 0.0

    @property
    def is_harmful(self) -> bool:
        return self._products > _HARMFUL * self._squares + _SIGNIFICANT * np.sqrt(self._squares)

    def add(self, planes: Floats, world: Floats, as_instant: Floats) -> None:
        """`as_instant` has the scan's points all placed by its middle pose."""
        residuals = np.clip(residuals_of(planes, world), -_ON_ITS_PLANE, _ON_ITS_PLANE)
        moves = np.einsum("ni,ni->n", planes[:, :3], world - as_instant)
        moves = np.clip(moves, -_ON_ITS_PLANE, _ON_ITS_PLANE)
        self._products += float(residuals @ moves) - _SMOOTHING * self._products
        self._squares += float(moves @ moves) - _SMOOTHING * self._squares
