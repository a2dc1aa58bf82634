"""sensor_msgs/Imu."""

from collections.abc import Sequence

import numpy as np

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


def encode_imu(samples: ImuSamples, frame: str, encoding: wire.Encoding) -> list[bytes]:
    bodies = np.zeros(len(samples.times_ns), _BODY)
    bodies["orientation"][:, 3:5] = 1, -1  # the identity, marked as absent
    bodies["gyro"][:, :3], bodies["accel"][:, :3] = samples.gyro, samples.accel
    return wire.write_fixed(samples.times_ns, frame, bodies, encoding, alignment=8)
