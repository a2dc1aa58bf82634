"""Leave out what has moved: points that the scans of other times have seen through."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from gptr_ros.arrays import NS_PER_S, Bools, Floats, norms
from gptr_ros.geometry import rigid
from gptr_ros.io.dense.finished_run import FinishedRun
from gptr_ros.io.dense.scans import PlacedScan
from gptr_ros.io.files.map_log import MapLog
from gptr_ros.mapping.grid import thin

_SURE_RANGE = 25.0  # metres within which a ray with no return has met nothing
_DIRECTION_STEP = 0.015  # radians; finer than a view's cells
_STEADY = 0.03  # radians that a LiDAR may turn in a scan, for one pose to tell where it has looked
_SHORTEST_SWEEP_NS = NS_PER_S // 25  # a shorter message holds only part of the field of view


def standing_test(run: FinishedRun, scans: Iterable[PlacedScan]) -> Callable[[PlacedScan], Bools]:
    """Reads all the scans. The result tells which points of one have stood still.

    On an open road, the rays through where a car has been return nothing. So every direction
    in which a LiDAR has ever had a return counts as clear for some way, unless it has one now.
    """
    views, start_ns = MapLog(), run.trajectory.start_ns
    fields_of_view = defaultdict[str, Floats](lambda: np.zeros((0, 3)))
    for scan in scans:
        time, origin = (scan.stamp_ns - start_ns) / NS_PER_S, scan.world_T_lidar[:3, 3].copy()
        views.add_returns(time, origin, scan.world)
        if _is_steady_sweep(run, scan):
            rays = rigid.apply(rigid.invert(scan.world_T_lidar), scan.world)
            known = np.vstack([fields_of_view[scan.lidar], rays / norms(rays)[:, None]])
            known = fields_of_view[scan.lidar] = known[thin(known, _DIRECTION_STEP)]
            views.add_clear(origin, rigid.apply(scan.world_T_lidar, _SURE_RANGE * known))
    stands = views.standing_test()
    return lambda scan: stands((scan.stamp_ns - start_ns) / NS_PER_S, scan.world)


def _is_steady_sweep(run: FinishedRun, scan: PlacedScan) -> bool:
    first_ns, last_ns = int(scan.times_ns.min()), int(scan.times_ns.max())
    if not scan.is_whole or 0 < last_ns - first_ns < _SHORTEST_SWEEP_NS:
        return False
    before, after = run.trajectory.states([first_ns, last_ns]).rotation
    return bool(np.linalg.norm(rigid.vector_from_rotation(before.T @ after)) < _STEADY)
