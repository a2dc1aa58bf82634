"""sensor_msgs/Imu."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.io import wire
from gptr_ros.sensors.measurements import ImuSamples

IMU = "sensor_msgs/msg/Imu"

_BODY = np.dtype(
    [("orientation", "<f8", 13), ("gyro", "<f8", 12), ("accel", "<f8", 12)]
)  # each with its covariance


def decode_imu(raws: Sequence[bytes], encoding: wire.Encoding) -> ImuSamples:
    """Values come as they were sent; the front end finds their units."""
    stamps, bodies = wire.read_fixed(raws, encoding, _BODY, alignment=8)
    return ImuSamples(stamps, bodies["gyro"][:, :3], bodies["accel"][:, :3])


def encode_imu(
    stamp_ns: int, frame: str, gyro: Floats, accel: Floats, composer: wire.Composer
) -> bytes:
    unknown, absent = np.zeros(9), -np.eye(1, 9)[0]
    orientation = composer.make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
    rate, force = (composer.make("geometry_msgs/Vector3", *vector) for vector in (gyro, accel))
    header = composer.header(stamp_ns, frame)
    return composer.serialize(
        composer.make("sensor_msgs/Imu", header, orientation, absent, rate, unknown, force, unknown)
    )
