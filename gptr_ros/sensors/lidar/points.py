"""The points that wait in the window: a sparse set to match, and a denser one to add to the map.

How many there are of each follows the scene's depth, and the time that there is to spare.
"""

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.geometry import rigid
from gptr_ros.mapping.grid import thin
from gptr_ros.sensors.lidar.mapper import Mapper
from gptr_ros.sensors.lidar.scan_times import ScanTimes
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.trajectory.interpolation import ON_A_KNOT

_MOST_MAP_POINTS = 25_000  # a denser scan is thinned before anything else
_FEWEST_MATCHES = 150  # a scan
_DEPTH_IN_VOXELS = 14  # the median range; finer voxels would hold too few points for a plane
_LONGEST_BUDGET = 0.2  # seconds; a slower LiDAR's scans gain nothing from still more points
_OVER_BUDGET = 1.3  # times the points wanted, from which a scan is thinned again


class PointBuffer:
    def __init__(self, settings: LidarSettings) -> None:
        self.to_match = Timeline()
        """`points` in the track's frame; each one's plane, where it was `matched_at`, and its `slack`."""
        self.to_map = Timeline()
        """`points` and `intensities`."""
        self.scans = ScanTimes()
        self.noise = settings.range_noise
        self._settings = settings
        self._depth, self._spacing = 0.0, 0.0

    @property
    def voxel_size(self) -> float:
        by_depth = float(np.clip(self._depth / _DEPTH_IN_VOXELS, 0.2, 1.0))
        return self._settings.voxel_size or by_depth

    @property
    def per_scan(self) -> float:
        """A deep scene has fewer points to spare on each surface, and gets more."""
        by_depth = np.interp(self._depth, [5, 20], [15_000, 25_000])
        return float(
            (self._settings.points_per_second or by_depth) * min(self.scans.period, _LONGEST_BUDGET)
        )

    def add(
        self, times: Floats, points: Floats, intensities: Floats, effort: float, mapper: Mapper
    ) -> None:
        self._follow(times, points)
        if len(points) > _MOST_MAP_POINTS * effort:
            kept = thin(points, self.voxel_size / 4 / effort**0.5)
            times, points, intensities = times[kept], points[kept], intensities[kept]
        is_dense = mapper.has_begun and len(points) > 1.5 * _MOST_MAP_POINTS
        mapped = slice(None, None, 3 if is_dense or mapper.is_on_known_ground else 1)
        self.to_map.add(times[mapped], points=points[mapped], intensities=intensities[mapped])

        chosen = self._spread_evenly(points, max(self.per_scan * effort, _FEWEST_MATCHES))
        self.to_match.add(
            times[chosen],
            points=points[chosen],
            planes=np.zeros((len(chosen), 4)),
            matched_at=np.zeros((len(chosen), 3)),
            slack=np.full(len(chosen), np.inf),
        )

    def matched(self, start: float, end: float) -> Timeline:
        """Without the newest points, which have not been matched yet: they wait for a prediction."""
        span = self.to_match.between(start, end)
        (rows,) = np.nonzero(np.isfinite(span["slack"]) if len(span) else [])
        return span.first(rows[-1] + 1 if len(rows) else 0)

    def discard(self, since: float, until: float) -> None:
        """These points could not be placed. They become no factors, and stay out of the map."""
        for name in "to_match", "to_map":
            rows = getattr(self, name)
            setattr(
                self,
                name,
                rows.where((rows.times < since - ON_A_KNOT) | (rows.times >= until - ON_A_KNOT)),
            )

    def move_matches(self, new_T_old: Floats) -> None:
        """The world has been moved."""
        if len(rows := self.to_match):
            rows["planes"][:] = rows["planes"] @ rigid.invert(new_T_old)
            rows["matched_at"][:] = rigid.apply(new_T_old, rows["matched_at"])

    def remount(self, new_T_old: Floats, since: float) -> None:
        """The points from `since` on were taken from another mount, and are to be matched anew."""
        for rows in self.to_map, self.to_match:
            if len(span := rows.between(since, np.inf)):
                span["points"][:] = rigid.apply(new_T_old, span["points"])
        if len(span):
            span["planes"][:], span["slack"][:] = 0.0, np.inf

    def _follow(self, times: Floats, points: Floats) -> None:
        """Track the scan period, and the depth of the scene over the last two seconds or so."""
        depth = float(np.median(np.linalg.norm(points[:: len(points) // 500 + 1], axis=1)))
        self.scans.add(float(times.min()), float(times.max()))
        self._depth += (depth - self._depth) * (min(self.scans.period / 2, 1) if self._depth else 1)
        self._spacing = self._spacing or self.voxel_size

    def _spread_evenly(self, points: Floats, budget: float) -> Ints:
        """At a spacing that is steered from scan to scan."""
        for _ in range(4):
            chosen = thin(points, self._spacing)
            ratio = len(chosen) / budget
            self._spacing = max(self._spacing * min(max(ratio**0.5, 0.5), 2), 0.02)
            if ratio < _OVER_BUDGET:
                break
        return chosen
