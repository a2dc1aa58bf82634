"""Leave out what has moved: points that the scans of other times have seen through.

A following car hides its own trail, which only the few scans from just before the place can see through.
So views are taken far more densely than for a run's own map.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from gptr_ros.arrays import NS_PER_S, Bools, Floats, norms
from gptr_ros.disk import Spool
from gptr_ros.geometry import rigid
from gptr_ros.io.dense.finished_run import FinishedRun
from gptr_ros.io.dense.scans import PlacedScan
from gptr_ros.mapping import visibility
from gptr_ros.mapping.grid import thin

_VIEW_NS, _VIEW_RADIUS = (
    NS_PER_S // 2,
    0.3,
)  # the time and the metres within which scans share a view
_STEPS = (
    *range(1, 4),
    *range(4, 30, 2),
    34,
    40,
    50,
    65,
    90,
)  # to the views that are asked, either way
_SEEN_THROUGH = 3  # views; a thin pole may slip between the rays of one or two
_SKIRT = 0.3  # metres around a moving point that go with it; no ray passes just above the ground
_SURE_RANGE = 25.0  # metres within which a ray with no return has met nothing
_DIRECTION_STEP = 0.015  # radians; finer than a view's cells
_STEADY = 0.03  # radians that a LiDAR may turn in a scan, for one pose to tell where it has looked
_SHORTEST_SWEEP_NS = NS_PER_S // 25  # a shorter message holds only part of the field of view


class FreeSpace:
    """What a recording's scans have seen to be empty, kept on disk."""

    def __init__(self, run: FinishedRun, scans: Iterable[PlacedScan]) -> None:
        self._run, self._spool = run, Spool()
        self._fields_of_view = defaultdict[str, Floats](lambda: np.zeros((0, 3)))
        times_ns: list[int] = []
        gathered: dict[str, list[PlacedScan]] = {}
        for scan in scans:
            if (own := gathered.setdefault(scan.lidar, [])) and not _share_a_view(own[0], scan):
                times_ns.append(own[-1].stamp_ns)
                self._add_view(own)
                own.clear()
            own.append(scan)
        self._times_ns, self._views = np.sort(times_ns), list(self._spool.records)

    def stands(self, scan: PlacedScan) -> Bools:
        """Which of its points too few other views have seen through."""
        own, counts = (
            int(self._times_ns.searchsorted(scan.stamp_ns)),
            np.zeros(len(scan.world), np.int64),
        )
        for other in (own + way * step for step in _STEPS for way in (-1, 1)):
            if 0 <= other < len(self._views):
                free, origin = self._views[other].read()
                visibility.count_seen_through(counts, free.astype(float), origin, scan.world)
        if not (moving := counts >= _SEEN_THROUGH).any():
            return ~moving
        return np.isinf(
            KDTree(scan.world[moving]).query(scan.world, distance_upper_bound=_SKIRT)[0]
        )

    def _add_view(self, scans: list[PlacedScan]) -> None:
        """On an open road, the rays through where a car has been return nothing.

        So a direction in which the LiDAR has ever had a return is clear for some way, unless it has one now.
        """
        view, first = visibility.empty_view(), scans[0]
        origin = first.world_T_lidar[:3, 3].copy()
        for scan in scans:
            visibility.add_returns(view, origin, scan.world)
        if _is_steady_sweep(self._run, first):
            rays = rigid.apply(rigid.invert(first.world_T_lidar), first.world)
            known = np.vstack([self._fields_of_view[first.lidar], rays / norms(rays)[:, None]])
            known = self._fields_of_view[first.lidar] = known[thin(known, _DIRECTION_STEP)]
            visibility.add_returns(
                view, origin, rigid.apply(first.world_T_lidar, _SURE_RANGE * known)
            )
        self._spool.append([visibility.free_ranges(view).astype(np.float16), origin])


def _share_a_view(first: PlacedScan, scan: PlacedScan) -> bool:
    moved = np.linalg.norm(scan.world_T_lidar[:3, 3] - first.world_T_lidar[:3, 3])
    return bool(scan.stamp_ns - first.stamp_ns < _VIEW_NS and moved < _VIEW_RADIUS)


def _is_steady_sweep(run: FinishedRun, scan: PlacedScan) -> bool:
    first_ns, last_ns = int(scan.times_ns.min()), int(scan.times_ns.max())
    if not scan.is_whole or 0 < last_ns - first_ns < _SHORTEST_SWEEP_NS:
        return False
    before, after = run.trajectory.states([first_ns, last_ns]).rotation
    return bool(np.linalg.norm(rigid.vector_from_rotation(before.T @ after)) < _STEADY)
