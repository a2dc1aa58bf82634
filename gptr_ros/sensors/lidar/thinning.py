"""Choose a scan's points: a dense set for the map, and among them a sparse one to match.

How many there are of each follows the scene's depth, and the time that there is to spare. None of it depends
on the estimate, so a recording's scans are thinned on the thread that decodes them.
"""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints, median, norms
from gptr_ros.mapping.grid import thin_roughly
from gptr_ros.sensors.lidar.scan_times import ScanTimes
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.measurements import Scan

MOST_MAP_POINTS = 25_000  # a denser scan is thinned before anything else
_FEWEST_MATCHES = 150  # a scan
_DEPTH_IN_VOXELS = 14  # the median range; finer voxels would hold too few points for a plane
_LONGEST_BUDGET = 0.2  # seconds; a slower LiDAR's scans gain nothing from still more points
_OVER_BUDGET = 1.3  # times the points wanted, from which a scan is thinned again
_START_SPACING = 0.5  # of the usual; the first views have only each other to rest on


class ThinnedScan(NamedTuple):
    """The dense set, in order of time. It holds the scan's first point and its last."""

    times_ns: Ints
    points: Floats
    intensities: Floats
    to_match: Ints
    """The rows of the sparse set."""
    left_out: int
    voxel_size: float
    """Of a map that suits the scene."""
    budget: float
    """The points to match that a scan gets, when time is not short."""
    track: int = 0


class Thinner:
    def __init__(self, settings: LidarSettings) -> None:
        self._settings, self._scans = settings, ScanTimes()
        self._depth, self._spacing, self._is_starting = 0.0, 0.0, True

    def __call__(self, scan: Scan, effort: float) -> ThinnedScan:
        times_ns, points, intensities = scan
        ends = np.array([times_ns.argmin(), times_ns.argmax()])
        self._scans.add(*times_ns[ends] / NS_PER_S)
        self._follow_depth(points)
        rows = None
        if len(points) > MOST_MAP_POINTS * effort:
            rows = thin_roughly(points, self.voxel_size / 4 / effort**0.5)
            rows = np.concatenate([ends[:1], rows[(rows != ends[0]) & (rows != ends[1])], ends[1:]])
            times_ns = times_ns[rows]
        if (times_ns[1:] < times_ns[:-1]).any():
            order = np.argsort(times_ns, kind="stable")
            times_ns, rows = times_ns[order], order if rows is None else rows[order]
        if rows is not None:
            points, intensities = points.take(rows, axis=0), intensities[rows]
        chosen = self._spread_evenly(points, max(self.budget * effort, _FEWEST_MATCHES))
        if self._is_starting:
            chosen = thin_roughly(points, _START_SPACING * self._spacing)
            self._is_starting = self._scans.enough_by(self._scans.first) == np.inf
        left_out = len(scan.points) - len(points)
        return ThinnedScan(
            times_ns, points, intensities, chosen, left_out, self.voxel_size, self.budget
        )

    @property
    def voxel_size(self) -> float:
        return self._settings.voxel_size or min(max(self._depth / _DEPTH_IN_VOXELS, 0.2), 1.0)

    @property
    def budget(self) -> float:
        """A deep scene has fewer points to spare on each surface, and gets more."""
        by_depth = float(np.interp(self._depth, [5, 20], [15_000, 25_000]))
        return (self._settings.points_per_second or by_depth) * min(
            self._scans.period, _LONGEST_BUDGET
        )

    def _follow_depth(self, points: Floats) -> None:
        """The scene's, over the last two seconds or so."""
        depth = median(norms(points[:: len(points) // 500 + 1]))
        share = min(self._scans.period / 2, 1) if self._depth else 1
        self._depth += share * (depth - self._depth)
        self._spacing = self._spacing or self.voxel_size

    def _spread_evenly(self, points: Floats, budget: float) -> Ints:
        """At a spacing that is steered from scan to scan."""
        for _ in range(4):
            chosen = thin_roughly(points, self._spacing)
            ratio = len(chosen) / budget
            self._spacing = max(self._spacing * min(max(ratio**0.5, 0.5), 2), 0.02)
            if ratio < _OVER_BUDGET:
                break
        return chosen
