"""Which of a scan's points are worth mapping and which matching, by the scene's depth and the time to spare."""

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.mapping.grid import thin
from gptr_ros.sensors.settings import LidarSettings

MOST_MAP_POINTS = 25_000  # a denser scan is thinned before anything else


class PointBudget:
    def __init__(self, settings: LidarSettings) -> None:
        self.newest = -np.inf
        self._settings = settings
        self._depth, self._spacing, self._period = 0.0, 0.0, 0.1

    @property
    def voxel_size(self) -> float:
        return self._settings.voxel_size or float(np.clip(self._depth / 14, 0.2, 1.0))

    @property
    def per_scan(self) -> float:
        """A deep scene has fewer points to spare on each surface, and gets more."""
        by_depth = np.interp(self._depth, [5, 20], [15_000, 25_000])
        return float((self._settings.points_per_second or by_depth) * self._period)

    def follow(self, times: Floats, points: Floats) -> None:
        """Track the scan period, and the depth of the scene over the last two seconds or so."""
        depth = float(np.median(np.linalg.norm(points[:: len(points) // 500 + 1], axis=1)))
        newest = float(times.max())
        if 0 < newest - self.newest < 1:
            self._period += 0.3 * (newest - self.newest - self._period)
        self.newest = max(newest, self.newest)
        self._depth += (depth - self._depth) * (min(self._period / 2, 1) if self._depth else 1)
        self._spacing = self._spacing or self.voxel_size

    def to_map(self, points: Floats, effort: float) -> Ints | slice:
        if len(points) <= MOST_MAP_POINTS * effort:
            return slice(None)
        return thin(points, self.voxel_size / 4 / effort**0.5)

    def to_match(self, points: Floats, effort: float) -> Ints:
        """Evenly spread, at a spacing that is steered from scan to scan."""
        budget = max(self.per_scan * effort, 200)
        for _ in range(4):
            chosen = thin(points, self._spacing)
            ratio = len(chosen) / budget
            self._spacing = max(self._spacing * min(max(ratio**0.5, 0.5), 2), 0.02)
            if ratio < 1.3:
                break
        return chosen
