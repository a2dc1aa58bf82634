"""Faults of units, clocks and mounts, and what a kind of sensor offers to find them.

`gptr inspect`, `gptr run` and the nodes all judge by these.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from gptr_ros.errors import InputError
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.sensor import Sensor

STRETCH = 3.5  # seconds of measurements that a cross-check wants


class Fault(NamedTuple):
    """One that is not `correctable` is refused, and its `changes` are for the user to consider."""

    text: str
    changes: dict[str, Any]
    correctable: bool = True

    @property
    def remedy(self) -> str:
        return " ".join(f"{key}={_as_text(value)}" for key, value in self.changes.items())

    def refusal(self) -> InputError:
        return InputError(f"{self.text} Set {self.remedy}." if self.changes else self.text)

    def applied_to(self, settings: BaseSettings) -> BaseSettings:
        if not self.correctable:
            raise self.refusal()
        for key, value in self.changes.items():
            settings = settings.with_value(key, value)
        return settings


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_as_text, value))
    return str(round(value, 4) + 0 if isinstance(value, float) else value).lower()


class Check:
    """Watches the input of one estimate go by, and so must be cheap. It overrides what it needs."""

    def of_batch(self, rig: Rig, stream: Stream, batch: Measurements) -> list[Fault]:
        """Of any stream. In a recording, it may be prepared already."""
        return []

    def of_prepared(self, rig: Rig, batch: Measurements) -> list[Fault]:
        """The same as the estimator gets it: in order of time, and with images turned into features."""
        return []

    def of_update(self, rig: Rig, sensors: Mapping[Stream, Sensor], is_last: bool) -> list[Fault]:
        return []


@runtime_checkable
class RateSignal(Protocol):
    """A stream that shows the body's turns, by which two sensors' clocks and axes are compared."""

    def turn_rates(self, batches: Sequence[Any]) -> ImuSamples | None:
        """As a gyro would have read them."""


class Finding(NamedTuple):
    faults: list[Fault] | None
    """None where the motion has left the check undecided."""
    gyro: dict[str, float] | None = None
    """How the IMU's turns agree with the sensor's: `time_offset_s`, `unexplained_share` and more."""


class CrossCheck(Protocol):
    """A costly check. It runs one stream's odometry alone for a few seconds, and compares the rate signals with it."""

    stream: Stream

    @property
    def is_possible(self) -> bool: ...

    @property
    def compares_gyro(self) -> bool: ...

    def worth_keeping(self, batch: Any) -> Measurements:
        """The part of a batch that it needs."""

    def examine(self, batches: Sequence[Any], rates: Mapping[Stream, ImuSamples]) -> Finding: ...

    def of_delay(self, seconds: float) -> list[Fault]:
        """What it means that a recorder had the stream's messages so long after their stamps."""


def another_imu(rig: Rig, text: str) -> list[Fault]:
    """The next one that the rig has, unless the user has chosen this one."""
    spare = rig.selection.spare_imus
    if not (rig.imu and spare) or rig.settings.imu.topic:
        return []
    return [Fault(text, {"rig.prefer": ",".join(topic.name for topic in (*spare, rig.imu.topic))})]


def joined(batches: Sequence[ImuSamples]) -> ImuSamples:
    times_ns, gyro, accel = map(np.concatenate, zip(*batches, strict=True))
    times_ns, rows = np.unique(times_ns, return_index=True)
    return ImuSamples(times_ns, gyro[rows], accel[rows])
