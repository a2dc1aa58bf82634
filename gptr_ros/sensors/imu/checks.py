"""What an IMU's samples show by themselves: deg/s, a missing half, or gravity that its driver has taken out."""

from typing import cast

import numpy as np

from gptr_ros.arrays import NS_PER_S, median
from gptr_ros.factors.imu import GRAVITY
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import Check, Fault, joined
from gptr_ros.sensors.imu.stream import AccelSamples, ImuStream, is_crazyflie
from gptr_ros.sensors.measurements import ImuSamples

_FASTEST_GYRO = 36.0  # rad/s; the widest usual range is 2000°/s
# Gyro noise in rad/s for each m/s² of accelerometer noise. Real IMUs have 0.01 to 0.6, shaken or not.
_NOISIEST = 2.0
_QUIET = 0.03  # rad/s of noise, which only shaking explains
_LEAST_RATE = 40.0  # Hz, below which motion would pass for noise
_FEWEST = 5  # samples, so that no single bad one decides
_LOOKS = 0.3, 1.5, 6.0  # seconds of samples at which they are judged
# The median size of what an accelerometer reads, with gravity in it, in g and in m/s².
_IN_G, _LEAST_IN_SI = (0.6, 1.9), 5.5
_STEADY = 0.75  # the most that the quartiles of that size lie apart, as a share of it


class ImuContentCheck(Check):
    def __init__(self) -> None:
        self._batches: list[ImuSamples] = []
        self._looks, self._speeds = list(_LOOKS), np.zeros(0)

    def of_batch(self, rig: Rig, stream: Stream, batch: Measurements) -> list[Fault]:
        """A split IMU's batches may be its topics' own or joined ones, which are empty while a half waits."""
        if not (isinstance(batch, ImuSamples | AccelSamples) and len(batch.times_ns)):
            return []
        if isinstance(batch, ImuSamples):
            self._speeds = np.append(self._speeds[1 - _FEWEST :], np.abs(batch.gyro).max(axis=1))
            if len(self._speeds) >= _FEWEST and (found := _of_gyro_size(rig, median(self._speeds))):
                return found
        if not self._looks or (rig.of("imu")[1:] and not batch.accel.any()):
            return []
        self._batches.append(ImuSamples(*batch))
        if batch.times_ns[-1] - self._batches[0].times_ns[0] < self._looks[0] * NS_PER_S:
            return []
        samples, is_last = joined(self._batches), len(self._looks) == 1
        del self._looks[0]
        return (
            _of_halves(rig, samples, is_last)
            or _of_gravity(rig, samples)
            or _of_noise(rig, samples)
        )


def _of_halves(rig: Rig, samples: ImuSamples, is_last_look: bool) -> list[Fault]:
    """A gyro of exact zeros is absent if the accelerometer is not as still: a simulator's is, at rest."""
    imu, *apart = cast(list[ImuStream], rig.of("imu"))
    name, spare = imu.topic.name, [topic.name for topic in rig.selection.spare_imus]
    if apart:
        if not (apart[0].has_gyro_readings and rig.settings.imu.accel_topic):
            return []
        text = f"{apart[0].topic.name} is a whole IMU, and {name} is half of one."
        return [Fault(text, {"imu.topic": apart[0].topic.name, "imu.accel_topic": ""})]
    is_restless = np.ptp(samples.accel, axis=0).max() > 0.01 * np.abs(samples.accel).max()
    if not samples.gyro.any() and (
        imu.declares_no_gyro or (is_restless and (spare or is_last_look))
    ):
        text = f"{name} has no gyro readings."
        # If the spare is the other half, this one comes back as its accelerometer.
        return [Fault(text, {"imu.topic": spare[0] if spare else "none"})]
    if not samples.accel.any() and rig.settings.imu.gravity != "removed":
        text = f"{name} has no accelerometer readings."
        return [
            Fault(
                text,
                {"imu.topic": name, "imu.accel_topic": spare[0]}
                if spare
                else {"imu.gravity": "removed"},
            )
        ]
    return []


def _of_gravity(rig: Rig, samples: ImuSamples) -> list[Fault]:
    assert rig.imu
    settings, sizes = rig.settings.imu, np.linalg.norm(samples.accel, axis=1)
    low, middle, high = np.quantile(sizes, [0.25, 0.5, 0.75])
    could_be_g = (
        settings.accel_unit != "m/s2"
        and _IN_G[0] < middle < _IN_G[1]
        and high - low < _STEADY * middle
    )
    if settings.gravity != "auto" or could_be_g or middle > _LEAST_IN_SI:
        return []
    text = f"{rig.imu.topic.name} reads {middle:.2f}, which is gravity in no unit: its driver has taken gravity out."
    return [
        Fault(
            f"{text} The world's z axis is then the body's at the start.",
            {"imu.gravity": "removed"},
        )
    ]


def _of_noise(rig: Rig, samples: ImuSamples) -> list[Fault]:
    """This shows deg/s at once, and at rest."""
    size = median(np.linalg.norm(samples.accel, axis=1))
    if size < _IN_G[0] or np.diff(samples.times_ns).mean() > NS_PER_S / _LEAST_RATE:
        return []
    gyro, accel = (
        median(np.abs(np.diff(readings, 2, axis=0)).max(axis=1)) / np.sqrt(6)
        for readings in (samples.gyro, samples.accel * GRAVITY / size)
    )
    if rig.settings.imu.gravity == "removed" or not accel or gyro < max(_NOISIEST * accel, _QUIET):
        return []
    return _in_degrees(rig, f"has a noise of {gyro:.2f}, too much for rad/s")


def _of_gyro_size(rig: Rig, speed: float) -> list[Fault]:
    if speed < _FASTEST_GYRO:
        return []
    return _in_degrees(rig, f"turns at {speed:.0f}, too fast for rad/s")


def _in_degrees(rig: Rig, evidence: str) -> list[Fault]:
    if not rig.imu or rig.settings.imu.gyro_unit != "auto" or is_crazyflie(rig.selection.topics):
        return []
    text = f"{rig.imu.topic.name} {evidence}: its gyro is in deg/s."
    return [Fault(text, {"imu.gyro_unit": "deg/s"})]
