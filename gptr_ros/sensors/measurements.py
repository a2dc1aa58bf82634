"""What the decoders hand to the front ends: arrays, with one integer time a row."""

from typing import NamedTuple, Protocol

from gptr_ros.arrays import Floats, Ints


class Measurements(Protocol):
    @property
    def times_ns(self) -> Ints: ...


class Scan(NamedTuple):
    """Valid points in the LiDAR's frame, in any order."""

    times_ns: Ints
    points: Floats
    intensities: Floats


class ImuSamples(NamedTuple):
    times_ns: Ints
    gyro: Floats
    accel: Floats
