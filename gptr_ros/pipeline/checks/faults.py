"""Faults of units, clocks and mounts: how each shows, what it is called, and the settings that correct it.

`gptr inspect`, `gptr run` and the nodes all judge by these.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gptr_ros.arrays import Floats, median
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.pipeline.checks.gyro_against_lidar import Agreement
from gptr_ros.pipeline.rig.rig import Rig
from gptr_ros.sensors.gnss.front_end import GnssSensor
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.sensor import Sensor

FAR_APART = 1.0  # seconds, from which two clocks are not one
_FASTEST_GYRO = 36.0  # rad/s; the widest usual range is 2000°/s
_MOST_UNEXPLAINED = 0.25  # the most of the gyro that an explanation may leave
_USUAL_SCALE = 0.7, 1.4  # a driver set to a wrong range is off by a factor of two at least
_DEGREES_SCALE = 40, 80  # about 57.3
_LONGEST_SCAN = 0.12  # seconds; an undistorted scan may show any moment of its sweep
_TURNED, _LATE = 15.0, 0.015  # degrees and seconds, up to which the estimator follows by itself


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

    def applied_to(self, settings: Settings) -> Settings:
        if not self.correctable:
            raise self.refusal()
        for key, value in self.changes.items():
            section, name = key.split(".")
            settings = settings.changed(section, **{name: value})
        return settings


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_as_text, value))
    return str(round(value, 4) + 0 if isinstance(value, float) else value).lower()


def other_clock(rig: Rig, name: str, ahead: float) -> Fault:
    """Only an IMU is corrected, as what it feels can then be laid on what the others see."""
    first, settings = rig.streams[0].topic.name, rig.settings
    text = f"{name} is on another clock than {first}: its stamps are {ahead:+.3f} s off."
    if rig.imu and name == rig.imu.topic.name:
        return Fault(text, {"imu.time_offset": settings.imu.time_offset - ahead}, True)
    for lidar in rig.lidars:
        if lidar.topic.name == name:
            return Fault(
                text,
                {
                    f"lidars.{lidar.topic.sensor_name}.time_offset": lidar.settings.time_offset
                    - ahead
                },
                False,
            )
    return Fault(f"{text} Synchronize the sensors, or pass --ignore {name}.", {}, False)


def of_gyro_size(rig: Rig, samples: ImuSamples) -> list[Fault]:
    """For any mix of sensors."""
    speed, in_degrees = (
        median(np.abs(samples.gyro).max(axis=1)),
        rig.settings.imu.gyro_unit != "auto" or rig.is_crazyflie,
    )
    if in_degrees or len(samples.times_ns) < 5 or speed < _FASTEST_GYRO or not rig.imu:
        return []
    return [
        Fault(
            f"{rig.imu.topic.name} turns at {speed:.0f}, too fast for rad/s: its gyro is in deg/s.",
            {"imu.gyro_unit": "deg/s"},
        )
    ]


def of_agreement(rig: Rig, found: Agreement, mount: Floats) -> list[Fault] | None:
    """None where the comparison explains too little to go by. `mount` is the imu_T_lidar in use."""
    assert rig.imu
    imu, lidar, settings, faults = rig.imu.topic.name, rig.lidars[0], rig.settings, []
    if found.unexplained_mirrored < min(_MOST_UNEXPLAINED, found.unexplained / 5):
        return [
            Fault(
                f"The axes of {imu} are left-handed against {lidar.topic.name}: one is mirrored. "
                f"Correct the driver, or pass --ignore {imu}.",
                {},
                False,
            )
        ]
    if found.unexplained > _MOST_UNEXPLAINED:
        return _another_imu(rig, f"The turns of {imu} are not those of {lidar.topic.name}.") or None
    scale = found.scale * (np.pi / 180 if settings.imu.gyro_unit == "deg/s" else 1)
    if not _USUAL_SCALE[0] < scale < _USUAL_SCALE[1]:
        text, unit = (
            f"The gyro of {imu} turns {scale:.3g} times as fast as {lidar.topic.name}",
            "deg/s" if scale > 1 else "rad/s",
        )
        if (
            _DEGREES_SCALE[0] < max(scale, 1 / scale) < _DEGREES_SCALE[1]
            and unit != settings.imu.gyro_unit
        ):
            faults.append(
                Fault(
                    f"{text}: it is in {unit}.",
                    {"imu.gyro_unit": unit},
                    settings.imu.gyro_unit == "auto",
                )
            )
        else:
            return [
                Fault(
                    f"{text}. Check the range that its driver is set to, or pass --ignore {imu}.",
                    {},
                    False,
                )
            ]
    if _is_late(found):
        if lidar.settings.time_field == "none" and abs(found.offset) < _LONGEST_SCAN:
            text = f"The scans of {lidar.topic.name} show the moment {-1e3 * found.offset:+.0f} ms from their stamps."
            faults.append(
                Fault(text, {"lidar.time_offset": lidar.settings.time_offset - found.offset})
            )
        elif not lidar.time_field and abs(found.offset / lidar.order.period - 1) < 0.25:
            faults.append(stamped_at_end(rig))
        else:
            text = f"The stamps of {imu} are {-1e3 * found.offset:+.0f} ms off those of {lidar.topic.name}."
            faults.append(Fault(text, {"imu.time_offset": settings.imu.time_offset + found.offset}))
    if (angle := degrees_between(found.imu_R_lidar, mount[:3, :3])) > _TURNED:
        pose = rigid.xyz_rpy_from_transform(rigid.transform(found.imu_R_lidar, mount[:3, 3]))
        text = f"{imu} is turned {angle:.0f}° against {lidar.topic.name}, beyond its given mount."
        faults.append(
            Fault(text, {"lidar.mount": tuple(pose.round(3).tolist()), "lidar.refine_mount": True})
        )
    return faults


def of_odometry_clock(rig: Rig, found: Agreement) -> list[Fault] | None:
    """A robot's base often has a computer of its own."""
    if found.unexplained > _MOST_UNEXPLAINED:
        return None
    if not (rig.odometry and _is_late(found)):
        return []
    names = rig.odometry.topic.name, rig.lidars[0].topic.name
    text = f"The stamps of {names[0]} are {-1e3 * found.offset:+.0f} ms off those of {names[1]}."
    return [Fault(text, {"odometry.time_offset": rig.settings.odometry.time_offset + found.offset})]


def of_gnss_clock(rig: Rig, gnss: Sensor | None, is_last_word: bool) -> list[Fault]:
    """With an IMU alone, the trajectory is to be on the fixes' clock. Beside an odometry it stays on that one's."""
    if not (rig.imu and isinstance(gnss, GnssSensor) and gnss.fixes_world):
        return []
    if not (ahead := gnss.imu_ahead(is_last_word)):
        return []
    text = f"The stamps of {rig.imu.topic.name} are {1e3 * ahead:+.0f} ms off the fixes'."
    return [Fault(text, {"imu.time_offset": round(rig.settings.imu.time_offset - ahead, 3)})]


def _is_late(found: Agreement) -> bool:
    return abs(found.offset) > _LATE and found.unexplained_at_zero > 2 * found.unexplained


def _another_imu(rig: Rig, text: str) -> list[Fault]:
    """The next one that the rig has, unless the user has chosen this one."""
    spare = rig.selection.spare_imus
    if not (rig.imu and spare) or rig.settings.imu.topic:
        return []
    return [Fault(text, {"rig.prefer": ",".join(topic.name for topic in (*spare, rig.imu.topic))})]


def with_another_imu(rig: Rig, found: Sequence[Fault]) -> Sequence[Fault]:
    """An IMU whose fault no setting corrects gives way to another, if there is one."""
    for fault in found:
        if not fault.correctable and rig.imu and rig.imu.topic.name in fault.text:
            return _another_imu(rig, fault.text.partition(". ")[0].rstrip(".") + ".") or found
    return found


def stamped_at_end(rig: Rig) -> Fault:
    lidar = rig.lidars[0]
    return Fault(
        f"{lidar.topic.name} is stamped at the end of its scans.",
        {"lidar.time_offset": lidar.settings.time_offset - lidar.order.period},
    )


def degrees_between(a: Floats, b: Floats) -> float:
    return float(np.degrees(np.linalg.norm(rigid.vector_from_rotation(a @ b.T))))


def joined(batches: Sequence[ImuSamples]) -> ImuSamples:
    times_ns, gyro, accel = map(np.concatenate, zip(*batches, strict=True))
    times_ns, rows = np.unique(times_ns, return_index=True)
    return ImuSamples(times_ns, gyro[rows], accel[rows])


class Checks(Protocol):
    """Looks for faults in one estimate's input: in a recording, or in what has just arrived."""

    def of_measurements(self, rig: Rig, stream: Stream, batch: Measurements) -> list[Fault]:
        """The cheap checks, of every batch."""

    def of_estimate(self, rig: Rig, now: float, has_failed: bool = False) -> list[Fault]:
        """The costly check, as the measurements fit badly `now` seconds into the data."""

    def at_end(self, rig: Rig) -> list[Fault]:
        """Whatever check still waits for more data, as none will come."""
