"""What looking for faults is made of, in a recording and live alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from gptr_ros.estimation.estimator import run_alone
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.messages.tf import FrameSource
from gptr_ros.rig.given_mounts import GivenMounts
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors import registry
from gptr_ros.sensors.checks import CrossCheck, Fault, RateSignal
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.sensor import Sensor

FAR_APART = 1.0  # seconds, from which two clocks are not one


class Checks(ABC):
    """Looks for faults in one estimate's input. The kinds of sensor bring the cheap checks."""

    def __init__(self) -> None:
        self._cheap = [
            check for kind in reversed(registry.kinds().values()) for check in kind.checks()
        ]

    def of_measurements(self, rig: Rig, stream: Stream, batch: Measurements) -> list[Fault]:
        return _first(check.of_batch(rig, stream, batch) for check in self._cheap)

    def of_prepared(self, rig: Rig, batch: Measurements) -> list[Fault]:
        return _first(check.of_prepared(rig, batch) for check in self._cheap)

    def of_update(self, rig: Rig, sensors: Mapping[Stream, Sensor], is_last: bool) -> list[Fault]:
        return _first(check.of_update(rig, sensors, is_last) for check in self._cheap)

    @abstractmethod
    def of_estimate(self, rig: Rig, now: float, has_failed: bool = False) -> list[Fault]:
        """The costly check, as the measurements fit badly `now` seconds into the data."""

    def at_end(self, rig: Rig) -> list[Fault]:
        """Whatever check still waits for more data, as none will come."""
        return []


def cross_check_of(rig: Rig, frames: FrameSource) -> CrossCheck | None:
    """That of the kind whose clock is the trajectory's."""
    if not rig.streams or rig.streams[0].optional:
        return None
    kind = rig.settings.kinds[rig.kind_of(rig.streams[0])]
    return kind.cross_check(rig, GivenMounts(rig, frames), partial(run_alone, rig.settings))


def turn_rates(batches: Mapping[Stream, Sequence[Any]]) -> dict[Stream, ImuSamples]:
    """Of those streams that are rate signals, and have shown a turn rate."""
    rates = {s: s.turn_rates(own) for s, own in batches.items() if isinstance(s, RateSignal)}
    return {stream: found for stream, found in rates.items() if found}


def other_clock(rig: Rig, stream: Stream, ahead: float) -> Fault:
    """Only an IMU is corrected, as its turns can then be laid on the others'."""
    name = stream.topic.name
    text = f"{name} is on another clock than {rig.streams[0].topic.name}: its stamps are {ahead:+.3f} s off."
    if stream is rig.imu:
        return Fault(text, {"imu.time_offset": rig.settings.imu.time_offset - ahead})
    if not rig.settings.kinds[kind := rig.kind_of(stream)].is_asked_for(stream, rig):
        return Fault(text, {f"{kind}.topic": "none"})
    if hasattr(stream.settings, "time_offset"):
        return Fault(
            text, {rig.key_of(stream, "time_offset"): stream.settings.time_offset - ahead}, False
        )
    return Fault(f"{text} Synchronize the sensors, or pass --ignore {name}.", {}, False)


def _first(findings: Iterable[list[Fault]]) -> list[Fault]:
    return next(filter(None, findings), [])
