"""sensor_msgs/Imu."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import MessageError
from gptr_ros.messages import serialization
from gptr_ros.messages.stream import Measurements, Stream, runs, shifted
from gptr_ros.sensors.checks import joined
from gptr_ros.sensors.measurements import ImuSamples

_ABSURD_IMU = 1e5  # beyond any IMU's range, in any unit
_ABSENT = -1  # as a covariance's first entry (REP-145)
_BODY = np.dtype(
    [("orientation", "<f8", 13), ("gyro", "<f8", 12), ("accel", "<f8", 12)]
)  # each with its covariance


def decode_imu(raws: Sequence[bytes], encoding: serialization.Encoding) -> ImuSamples:
    """Values come as they were sent; the front end finds their units. An absent half is all zeros."""
    stamps, bodies = serialization.read_fixed(raws, encoding, _BODY, alignment=8)
    gyro, accel = (
        np.where(bodies[half][:, 3:4] == _ABSENT, 0.0, bodies[half][:, :3])
        for half in ("gyro", "accel")
    )
    return ImuSamples(stamps, gyro, accel)


def encode_imu(samples: ImuSamples, frame: str, encoding: serialization.Encoding) -> list[bytes]:
    bodies = np.zeros(len(samples.times_ns), _BODY)
    bodies["orientation"][:, 3:5] = 1, -1  # the identity, marked as absent
    bodies["gyro"][:, :3], bodies["accel"][:, :3] = samples.gyro, samples.accel
    return serialization.write_fixed(samples.times_ns, frame, bodies, encoding, alignment=8)


class ImuStream(Stream):
    batch = 1000

    def __init__(
        self, topic: serialization.Topic, time_offset: float = 0.0, quiet: bool = False
    ) -> None:
        super().__init__(topic, quiet)
        self.time_offset = time_offset
        self.declares_no_gyro = self.has_gyro_readings = False

    def turn_rates(self, batches: Sequence[ImuSamples]) -> ImuSamples | None:
        return joined(batches) if batches else None

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        (first,) = serialization.read_fixed(raws[:1], self.topic.encoding, _BODY, alignment=8)[1]
        self.declares_no_gyro = first["gyro"][3] == _ABSENT
        return self._prepared(decode_imu(raws, self.topic.encoding))

    def _prepared(self, batch: ImuSamples) -> list[Measurements]:
        if not (np.abs(np.hstack(batch[1:])) < _ABSURD_IMU).all():
            raise MessageError("its values are not finite, or are far beyond any IMU's range")
        self.has_gyro_readings |= bool(batch.gyro.any())
        return runs(shifted(batch, self.time_offset))


class AccelSamples(NamedTuple):
    """From a topic that is used for its accelerometer alone."""

    times_ns: Ints
    gyro: Floats
    accel: Floats


class AccelStream(ImuStream):
    def turn_rates(self, batches: Sequence[ImuSamples]) -> None:
        """It has no gyro."""

    def _prepared(self, batch: ImuSamples) -> list[Measurements]:
        return [AccelSamples(*cast(ImuSamples, run)) for run in super()._prepared(batch)]


def is_crazyflie(topics: Sequence[serialization.Topic]) -> bool:
    """Its gyro is in deg/s."""
    return any(topic.type.startswith("cf_msgs/") for topic in topics)
