"""How each vendor's driver lays out its topics, fields, times and units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.messages.clouds import LIVOX_POINT, POINT_CLOUD, Cloud, encode_cloud, encode_livox
from gptr_ros.messages.serialization import Composer
from gptr_ros.simulation.instruments import GRAVITY, Sweep

LIVOX_DEFINITION = f"""std_msgs/Header header
uint64 timebase
uint32 point_num
uint8 lidar_id
uint8[3] rsvd
CustomPoint[] points
{"=" * 80}
MSG: {{package}}/CustomPoint
uint32 offset_time
float32 x
float32 y
float32 z
uint8 reflectivity
uint8 tag
uint8 line
"""


def fields(size: int, **others: tuple[str, int]) -> np.dtype[Any]:
    """x, y and z, then the given fields as (type, offset)."""
    named = {"x": ("<f4", 0), "y": ("<f4", 4), "z": ("<f4", 8), **others}
    formats, offsets = zip(*named.values(), strict=True)
    return np.dtype(
        {"names": list(named), "formats": formats, "offsets": offsets, "itemsize": size}
    )


@dataclass(frozen=True)
class Layout:
    cloud_topic: str
    imu_topic: str
    frame: str
    imu_frame: str
    point: np.dtype[Any]
    time_field: str
    point_times: Callable[
        [Floats, int], Floats
    ]  # from seconds after the stamp, and the stamp in ns
    no_return: float | None = np.nan  # None leaves the point out
    stamped_at_end: bool = False
    stamp_delay_ns: int = 0  # of which the point times know nothing
    accel_unit: float = 1.0
    imu_t_lidar: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def cloud_type(self, composer: Composer) -> str:
        package = "livox_ros_driver2" if composer.encoding == "cdr" else "livox_ros_driver"
        return f"{package}/msg/CustomMsg" if self.point == LIVOX_POINT else POINT_CLOUD

    def cloud(self, sweep: Sweep, start_ns: int) -> Cloud:
        lead = sweep.offsets[-1] if self.stamped_at_end else 0.0
        stamp_ns, missed = start_ns + round(lead * NS_PER_S), np.isnan(sweep.points[:, 0])
        records = np.zeros(len(missed), self.point)
        records["x"], records["y"], records["z"] = np.where(
            missed, self.no_return or 0.0, sweep.points.T
        )
        records[self.time_field] = self.point_times(sweep.offsets - lead, stamp_ns)
        for name, values in (
            ("ring", sweep.rings),
            ("line", sweep.rings),
            ("intensity", 80),
            ("reflectivity", 80),
        ):
            if name in (self.point.names or ()):
                records[name] = values
        return Cloud(
            stamp_ns + self.stamp_delay_ns,
            self.frame,
            records[~missed] if self.no_return is None else records,
        )

    def encode(self, cloud: Cloud, composer: Composer) -> bytes:
        return (encode_livox if self.point == LIVOX_POINT else encode_cloud)(cloud, composer)


def _relative_ns(offsets: Floats, _: int) -> Floats:
    return np.rint(offsets * NS_PER_S)


def _absolute_s(offsets: Floats, stamp_ns: int) -> Floats:
    return stamp_ns / NS_PER_S + offsets


def _livox(
    point: np.dtype[Any], time_field: str, point_times: Callable[[Floats, int], Floats]
) -> Layout:
    """Both sensors share a frame name, so nothing in the bag gives away the 5 cm between them."""
    names = "/livox/lidar", "/livox/imu", "livox_frame", "livox_frame"
    return Layout(
        *names,
        point,
        time_field,
        point_times,
        0.0,
        accel_unit=GRAVITY,
        imu_t_lidar=(-0.011, -0.02329, 0.04412),
    )


_ABSOLUTE_POINT = fields(26, intensity=("<f4", 12), ring=("<u2", 16), timestamp=("<f8", 18))

LAYOUTS = {
    "livox": _livox(
        fields(26, intensity=("<f4", 12), tag=("u1", 16), line=("u1", 17), timestamp=("<f8", 18)),
        "timestamp",
        lambda offsets, stamp_ns: stamp_ns + offsets * NS_PER_S,
    ),
    "livox-custom": _livox(LIVOX_POINT, "offset_time", _relative_ns),
    "ouster": Layout(
        *("/ouster/points", "/ouster/imu", "os_lidar", "os_imu"),
        fields(
            48, intensity=("<f4", 16), t=("<u4", 20), reflectivity=("<u2", 24), ring=("<u2", 26)
        ),
        "t",
        _relative_ns,
        imu_t_lidar=(-0.006253, 0.011775, 0.028535),
    ),
    "velodyne": Layout(
        *("/velodyne_points", "/imu/data", "velodyne", "imu_link"),
        fields(22, intensity=("<f4", 12), ring=("<u2", 16), time=("<f4", 18)),
        "time",
        lambda offsets, _: offsets,
        no_return=None,
        stamped_at_end=True,
        imu_t_lidar=(0.1, 0.0, 0.25),
    ),
    "hesai": Layout(
        "/lidar_points",
        "/lidar_imu",
        "hesai_lidar",
        "hesai_lidar",
        _ABSOLUTE_POINT,
        "timestamp",
        _absolute_s,
        0.0,
    ),
    "robosense": Layout(
        "/rslidar_points",
        "/rslidar_imu_data",
        "rslidar",
        "rslidar",
        _ABSOLUTE_POINT,
        "timestamp",
        _absolute_s,
    ),
}
