"""Whether a LiDAR is mounted as stated, by how its motion compares with that of the wheels beside it."""

from collections import deque
from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import Check, Fault
from gptr_ros.sensors.sensor import Sensor

_TURN, _TRAVEL = 0.6, 1.5  # radians and metres that a verdict takes
_ALIKE = 0.8  # the correlation of two motions that differ only by the mount
_ASKEW = np.radians(20)  # less is left to the user
_MOST_STEPS = 400


class Mounting:
    """Steps in the odometry's frame, each as a turn and a shift: as it measured them, and as they were estimated."""

    def __init__(self) -> None:
        self._steps: deque[Floats] = deque(maxlen=_MOST_STEPS)

    def note(self, measured: Floats, estimated: Floats) -> None:
        both = np.stack([measured, estimated], axis=1)[..., 2:5]
        self._steps.extend(both[np.abs(measured).max(axis=1) > 1e-3])

    def correction(self) -> tuple[bool, float] | None:
        """Whether the estimated motion is mirrored, and by how much it then must be turned. None if neither."""
        if not self._steps:
            return None
        steps = np.array(self._steps)
        turns, shifts = steps[..., 0], steps[..., 1] + 1j * steps[..., 2]
        is_flipped = _correlation(turns, _TURN).real < -_ALIKE
        if is_flipped:
            shifts[:, 1] = shifts[:, 1].conj()
        along = _correlation(shifts, _TRAVEL)
        angle = float(np.angle(along)) if abs(along) > _ALIKE else 0.0
        if abs(angle - (square := np.pi / 2 * round(angle / (np.pi / 2)))) < _ASKEW:
            angle = square
        return (is_flipped, angle) if is_flipped or angle else None


@runtime_checkable
class _Mounted(Protocol):
    mounting: Mounting
    mount: Floats


class MountingCheck(Check):
    def of_update(self, rig: Rig, sensors: Mapping[Stream, Sensor], is_last: bool) -> list[Fault]:
        for stream in rig.of("odometry")[:1] if rig.lidars and not rig.imu else ():
            wheels = sensors.get(stream)
            if (
                wheels
                and wheels.concern
                and isinstance(wheels, _Mounted)
                and (found := wheels.mounting.correction())
            ):
                is_flipped, angle = found
                base_T_lidar = rigid.invert(wheels.mount)
                turn = rigid.rotation_from_vector([0, 0, angle]) @ rigid.rotation_from_vector(
                    [np.pi * is_flipped, 0, 0]
                )
                base_T_lidar[:3, :3] = turn @ base_T_lidar[:3, :3]
                mount = rigid.xyz_rpy_from_transform(rigid.invert(base_T_lidar)).round(3) + 0.0
                text = (
                    f"{rig.lidars[0].topic.name} is {_in_words(*found)}, against its stated mount."
                )
                return [Fault(text, {rig.key_of(stream, "mount"): tuple(mount.tolist())})]
        return []


def _correlation(pairs: np.ndarray, least: float) -> complex:
    """Zero until both have gone that far."""
    if np.abs(pairs).sum(axis=0).min() < least:
        return 0j
    return complex(np.vdot(pairs[:, 1], pairs[:, 0]) / np.abs(pairs).prod(axis=1).sum())


def _in_words(is_flipped: bool, angle: float) -> str:
    turned = "backwards" if np.isclose(abs(angle), np.pi) else f"turned by {np.degrees(angle):.0f}°"
    return "mounted " + " and ".join(["upside down"] * is_flipped + [turned] * bool(angle))
