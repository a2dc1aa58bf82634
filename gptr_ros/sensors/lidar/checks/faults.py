"""What it means when a LiDAR's own odometry and a rate signal disagree, and the settings that correct it."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import Fault, another_imu
from gptr_ros.sensors.clock_offset import MOST_UNEXPLAINED
from gptr_ros.sensors.lidar.checks.turn_rates import Agreement
from gptr_ros.sensors.lidar.streams.clouds import LidarStream

_USUAL_SCALE = 0.7, 1.4  # a driver set to a wrong range is off by a factor of two at least
_DEGREES_SCALE = 40, 80  # about 57.3
_LONGEST_SCAN = 0.12  # seconds; an undistorted scan may show any moment of its sweep
_TURNED, _LATE = 15.0, 0.015  # degrees and seconds, up to which the estimator follows by itself


def of_agreement(
    rig: Rig, lidar: LidarStream, found: Agreement, mount: Floats
) -> list[Fault] | None:
    """None where the comparison explains too little to go by. `mount` is the imu_T_lidar in use."""
    assert rig.imu
    imu, settings, faults = rig.imu.topic.name, rig.settings, []
    if found.unexplained_mirrored < min(MOST_UNEXPLAINED, found.unexplained / 5):
        return [
            Fault(
                f"The axes of {imu} are left-handed against {lidar.topic.name}: one is mirrored. "
                f"Correct the driver, or pass --ignore {imu}.",
                {},
                False,
            )
        ]
    if found.unexplained > MOST_UNEXPLAINED:
        return another_imu(rig, f"The turns of {imu} are not those of {lidar.topic.name}.") or None
    scale = found.scale * (np.pi / 180 if settings.imu.gyro_unit == "deg/s" else 1)
    if not _USUAL_SCALE[0] < scale < _USUAL_SCALE[1]:
        text = f"The gyro of {imu} turns {scale:.3g} times as fast as {lidar.topic.name}"
        unit = "deg/s" if scale > 1 else "rad/s"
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
        elif abs(found.offset - lidar.assumed_sweep) < 0.25 * lidar.assumed_sweep:
            faults.append(stamped_at_end(lidar))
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


def of_other_clock(rig: Rig, other: Stream, found: Agreement) -> list[Fault] | None:
    """A robot's base often has a computer of its own."""
    if found.unexplained > MOST_UNEXPLAINED:
        return None
    if not _is_late(found):
        return []
    names = other.topic.name, rig.lidars[0].topic.name
    text = f"The stamps of {names[0]} are {-1e3 * found.offset:+.0f} ms off those of {names[1]}."
    return [Fault(text, {rig.key_of(other, "time_offset"): other.time_offset + found.offset})]


def _is_late(found: Agreement) -> bool:
    return abs(found.offset) > _LATE and found.unexplained_at_zero > 2 * found.unexplained


def stamped_at_end(lidar: LidarStream) -> Fault:
    return Fault(
        f"{lidar.topic.name} is stamped at the end of its scans.",
        {"lidar.time_offset": lidar.settings.time_offset - lidar.assumed_sweep},
    )


def degrees_between(a: Floats, b: Floats) -> float:
    return float(np.degrees(np.linalg.norm(rigid.vector_from_rotation(a @ b.T))))
