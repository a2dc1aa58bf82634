"""A cloud as it would have looked had it been taken in one instant."""

import numpy as np
from numpy.typing import NDArray

from gptr_ros.arrays import Floats
from gptr_ros.estimation.schedule import Schedule
from gptr_ros.geometry import rigid
from gptr_ros.messages.clouds import Cloud
from gptr_ros.sensors.measurements import Scan
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

Carried = tuple[Curve, Floats]  # a track, and a frame on it


def undistort(
    records: NDArray[np.void],
    scan: Scan,
    lidar: Carried,
    viewer: Carried,
    clock: Schedule,
    frame: str,
) -> Cloud | None:
    """Rewrites a scan's `records` as they are seen from `viewer`, named `frame`, at the last point's time."""
    times, (curve, track_T_lidar) = clock.seconds(scan.times_ns), lidar
    if not len(times) or times.min() < curve.start - 1e-6:
        return None
    world_T_frame = state.pose_of(viewer[0].poses(times.max(keepdims=True))[0]) @ viewer[1]
    points = rigid.apply(
        rigid.invert(world_T_frame), curve.to_world(times, rigid.apply(track_T_lidar, scan.points))
    )
    records["x"], records["y"], records["z"] = points.T
    return Cloud(int(np.max(scan.times_ns)), frame, records)
