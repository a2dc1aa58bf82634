"""One peer on one recording, in a lean process: peer.py rko|kiss VOXEL INPUT OUT [X Y Z of the LiDAR on the IMU]

A VOXEL of 0 is the peer's default. A run that is given up writes no poses.
It gets SI units, each point's time, and the true mount.
"""

import sys
import time
from pathlib import Path

import numpy as np

PATIENCE = 45  # seconds; a peer that has lost track can take an hour


def scan_of(records, stamp_ns):
    points = np.column_stack([records[axis] for axis in "xyz"]).astype(float)
    if "t" in records.dtype.names:
        times_ns = stamp_ns + records["t"].astype(np.int64)
    else:
        times_ns = (records["timestamp"] * (1 if records["timestamp"][0] > 1e12 else 1e9)).astype(
            np.int64
        )
    kept = np.einsum("ni,ni->n", points, points) > 0.25
    return points[kept], times_ns[kept]


def read(source):
    """Yields ("scan", points, times) and ("imu", acceleration, gyro, time)."""
    if files := sorted(source.glob("*.pcd")):
        from pypcd4 import PointCloud

        yield from (("scan", *scan_of(PointCloud.from_path(file).pc_data, 0)) for file in files)
        return
    from rosbags.highlevel import AnyReader

    with AnyReader([source]) as bag:
        wanted = [c for c in bag.connections if c.msgtype.endswith(("Imu", "PointCloud2"))]
        for connection, _, raw in bag.messages(wanted):
            message = bag.deserialize(raw, connection.msgtype)
            stamp_ns = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
            if connection.msgtype.endswith("Imu"):
                a, w = message.linear_acceleration, message.angular_velocity
                unit = 9.80665 if "livox" in connection.topic else 1.0
                yield "imu", unit * np.array([a.x, a.y, a.z]), np.array([w.x, w.y, w.z]), stamp_ns
            else:
                kinds = ["", "i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"]
                layout = {
                    "names": [field.name for field in message.fields],
                    "formats": [kinds[field.datatype] for field in message.fields],
                    "offsets": [field.offset for field in message.fields],
                    "itemsize": message.point_step,
                }
                yield "scan", *scan_of(np.frombuffer(message.data, np.dtype(layout)), stamp_ns)


def rko(voxel, imu_T_lidar):
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    lio = LIO(LIOConfig(voxel_size=voxel or 1.0))

    def scan(points, times_ns):
        lio.register_scan(points, times_ns, imu_T_lidar)
        return lio.pose()

    return scan, lio.add_imu_measurement


def kiss(voxel, imu_T_lidar):
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    config = KISSConfig()
    config.mapping.voxel_size = voxel or config.data.max_range / 100
    odometry, lidar_T_imu = KissICP(config), np.linalg.inv(imu_T_lidar)

    def scan(points, times_ns):
        span = np.ptp(times_ns)  # no times ask for no deskewing
        odometry.register_frame(points, (times_ns - times_ns.min()) / span if span else np.zeros(0))
        return odometry.last_pose @ lidar_T_imu

    return scan, lambda *_: None


def main():
    name, voxel, source, out, *mount = sys.argv[1:]
    imu_T_lidar = np.eye(4)
    imu_T_lidar[:3, 3] = mount or 0
    (scan, imu), rows, began = {"rko": rko, "kiss": kiss}[name](float(voxel), imu_T_lidar), [], None
    for kind, *values in read(Path(source)):
        if kind == "imu":
            imu(*values)
            continue
        began = began or time.perf_counter()
        if time.perf_counter() - began > PATIENCE:
            rows = []
            break
        try:
            rows.append([values[1].max() / 1e9, *scan(*values)[:3, 3], 0, 0, 0, 1])
        except (RuntimeError, ValueError):  # as RKO-LIO's own pipeline skips such a scan
            continue
    np.savetxt(out, rows, "%.6f", header=f"{time.perf_counter() - began}")


if __name__ == "__main__":
    main()
