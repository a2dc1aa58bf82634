"""The points that wait in the window: a sparse set to match, and a denser one to add to the map."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.lidar.mapper import Mapper
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.thinning import MOST_MAP_POINTS, ThinnedScan
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.trajectory.interpolation import ON_A_KNOT


class PointBuffer:
    def __init__(self, settings: LidarSettings) -> None:
        self.to_match = Timeline()
        """`points` in the frame of their `tracks`; each one's plane, where it was `matched_at`, and its `slack`."""
        self.to_map = Timeline()
        """`points`, `tracks` and `intensities`."""
        self.noise, self.voxel_size = settings.range_noise, settings.voxel_size
        self._open_from = -np.inf

    def add(self, times: Floats, scan: ThinnedScan, mapper: Mapper | None) -> None:
        """With no `mapper`, the points are only matched."""
        tracks = np.full(len(times), scan.track, np.int8)
        if mapper:
            is_dense = mapper.has_begun and len(times) > 1.5 * MOST_MAP_POINTS
            rows = slice(None, None, 3 if is_dense or mapper.is_on_known_ground else 1)
            columns = {"points": scan.points[rows], "intensities": scan.intensities[rows]}
            self.to_map.add(times[rows], tracks=tracks[rows], **columns)
        count = len(scan.to_match)
        self.to_match.add(
            times[scan.to_match],
            points=scan.points.take(scan.to_match, axis=0),
            tracks=tracks[:count],
            planes=np.zeros((count, 4)),
            matched_at=np.zeros((count, 3)),
            slack=np.full(count, np.inf),
        )

    def open(self, start: float, end: float, first_round: bool) -> Timeline:
        """Those to match in this update. Older ones that had next to no slack keep their planes."""
        if first_round and len(span := self.to_match.between(start, end)):
            self._open_from = span.times[np.argmax(span["slack"] > self.noise / 2)]
        return self.to_match.between(max(start, self._open_from), end)

    def matched(self, start: float, end: float) -> Timeline:
        """Without the newest points, which have not been matched yet: they wait for a prediction."""
        span = self.to_match.between(start, end)
        (rows,) = np.nonzero(np.isfinite(span["slack"]) if len(span) else [])
        return span.first(rows[-1] + 1 if len(rows) else 0)

    def discard(self, since: float, until: float) -> None:
        """These points could not be placed. They become no factors, and stay out of the map."""
        self.to_match, self.to_map = (
            rows.where((rows.times < since - ON_A_KNOT) | (rows.times >= until - ON_A_KNOT))
            for rows in (self.to_match, self.to_map)
        )

    def move_matches(self, new_T_old: Floats) -> None:
        """The world has been moved."""
        if len(rows := self.to_match):
            rows["planes"][:] = rows["planes"] @ rigid.invert(new_T_old)
            rows["matched_at"][:] = rigid.apply(new_T_old, rows["matched_at"])

    def remount(self, track: int, new_T_old: Floats, since: float, now: float) -> None:
        """A track's points from `since` on were taken from another mount, and are to be matched anew.

        That time is known only roughly, so none before `now` is mapped.
        """
        if len(rows := self.to_map):
            self.to_map = rows.where((rows["tracks"] != track) | (rows.times >= now))
        for rows in self.to_map, self.to_match:
            if len(span := rows.between(since, np.inf)):
                own = span["tracks"] == track
                span["points"][own] = rigid.apply(new_T_old, span["points"][own])
        if len(span):
            span["planes"][own], span["slack"][own] = 0.0, np.inf
