"""A cloud as it would have looked had it been taken in one instant."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.schedule import Schedule
from gptr_ros.geometry import rigid
from gptr_ros.io.clouds import Cloud
from gptr_ros.io.streams import LidarStream
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve


def undistort(
    cloud: Cloud,
    stream: LidarStream,
    curve: Curve,
    clock: Schedule,
    frame: str,
    lidar_T_frame: Floats,
) -> Cloud | None:
    """The usable points with all their fields, seen from `frame` at the last point's time."""
    scan, valid = stream.scan(cloud)
    times = clock.seconds(scan.times_ns)
    if not len(times) or times.min() < curve.start - 1e-6:
        return None
    world_T_frame = state.pose_of(curve.poses(times.max(keepdims=True))[0]) @ lidar_T_frame
    records = cloud.records.compress(valid)
    points = rigid.apply(rigid.invert(world_T_frame), curve.to_world(times, scan.points))
    records["x"], records["y"], records["z"] = points.T
    return Cloud(int(np.max(scan.times_ns)), frame, records)
