"""The points that wait in the window: a sparse set to match, and a denser one to add to the map."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.lidar.mapper import Mapper
from gptr_ros.sensors.lidar.scan_times import ScanTimes
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.thinning import MOST_MAP_POINTS, ThinnedScan
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.trajectory.interpolation import ON_A_KNOT


class PointBuffer:
    def __init__(self, settings: LidarSettings) -> None:
        self.to_match = Timeline()
        """`points` in the track's frame; each one's plane, where it was `matched_at`, and its `slack`."""
        self.to_map = Timeline()
        """`points` and `intensities`."""
        self.scans = ScanTimes()
        self.noise = settings.range_noise
        self.voxel_size, self.per_scan = settings.voxel_size, 0.0
        """As of the newest scan."""

    def add(self, times: Floats, scan: ThinnedScan, mapper: Mapper) -> None:
        self.scans.add(float(times[0]), float(times[-1]))
        self.voxel_size, self.per_scan = scan.voxel_size, scan.budget
        is_dense = mapper.has_begun and len(times) > 1.5 * MOST_MAP_POINTS
        mapped = slice(None, None, 3 if is_dense or mapper.is_on_known_ground else 1)
        self.to_map.add(
            times[mapped], points=scan.points[mapped], intensities=scan.intensities[mapped]
        )
        count = len(scan.to_match)
        self.to_match.add(
            times[scan.to_match],
            points=scan.points.take(scan.to_match, axis=0),
            planes=np.zeros((count, 4)),
            matched_at=np.zeros((count, 3)),
            slack=np.full(count, np.inf),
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
