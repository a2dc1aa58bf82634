"""The streams of a 2D LiDAR: its LaserScan and, if it is actuated, its joint's angle from JointState or TF."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import MessageError
from gptr_ros.geometry import rigid
from gptr_ros.messages import serialization
from gptr_ros.messages.stream import Measurements, Stream, runs
from gptr_ros.messages.tf import transform_of
from gptr_ros.sensors.lidar.settings import ActuatorSettings
from gptr_ros.sensors.lidar.streams.clouds import LidarStream

LASER_SCAN, JOINT_STATE = "sensor_msgs/msg/LaserScan", "sensor_msgs/msg/JointState"
_LIKELY_JOINT = re.compile("laser|lidar|hokuyo|scan|spin|tilt|nod|motor", re.IGNORECASE)


class Rays(NamedTuple):
    """One line of points, in the laser's turning frame."""

    times_ns: Ints
    points: Floats
    intensities: Floats


class JointPoses(NamedTuple):
    """parent_T_child as (N, 4, 4). From JointState, the child has no name and is the laser itself."""

    times_ns: Ints
    children: Any
    poses: Floats


class LaserStream(LidarStream):
    """On a joint, its `frame` becomes that of the fixed side."""

    batch = 4
    laser_frame = ""
    is_flat = True
    _ends_at_stamp = False

    def findings(self) -> dict[str, Any]:
        ending = ", ending at the stamp" if self._ends_at_stamp else ""
        return {"point_times": f"from time_increment{ending}"}

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        lines = [self._rays(serialization.Cursor(raw, self.topic.encoding)) for raw in raws]
        self.counts["empty"] += sum(not len(line.points) for line in lines)
        return [line for line in lines if len(line.points)]

    def _rays(self, fields: serialization.Cursor) -> Rays:
        values, settings = fields.take("<f4", 7).tolist(), self.settings
        first, last, step, ray_time, scan_time, nearest, farthest = values
        ranges, intensities = fields.array("<f4"), fields.array("<f4")
        # LDLidar's and Leishen's drivers stamp a turn when it is over. Both are known by their numbers:
        # from 0 to exactly 2π, and the last ray a whole scan_time after the first.
        is_closed = first == 0 and abs(last - 2 * np.pi) < 1e-6
        fills_period = abs(ray_time * (len(ranges) - 1) - scan_time) < 1e-6 * scan_time
        self._ends_at_stamp = is_closed and fills_period and not settings.time_offset
        ray_time = ray_time or scan_time * abs(step) / (2 * np.pi)
        if not (np.isfinite([first, step]).all() and abs(ray_time) * len(ranges) < 4):
            raise MessageError("its angles or its time_increment cannot be real")
        with np.errstate(invalid="ignore"):
            (rows,) = np.nonzero(
                (ranges > max(settings.min_range, nearest))
                & (ranges < min(settings.max_range, farthest))
            )
            shades = (
                np.nan_to_num(intensities[rows].astype(float))
                if len(intensities) == len(ranges)
                else 0.0 * rows
            )
        bearings, self.laser_frame = first + step * rows, fields.header.frame
        points = ranges[rows, None] * np.column_stack(
            [np.cos(bearings), np.sin(bearings), 0 * bearings]
        )
        if settings.time_field == "none":
            ray_time = 0.0
        if settings.ray_order == "reversed":
            rows, points, shades = len(ranges) - 1 - rows[::-1], points[::-1].copy(), shades[::-1]
        begins = -ray_time * (len(ranges) - 1) if self._ends_at_stamp else settings.time_offset
        offsets = np.rint((ray_time * rows + begins) * NS_PER_S).astype(np.int64)
        return Rays(fields.header.stamp_ns + offsets, points, shades)


class JointStream(Stream):
    batch = 100
    optional = True

    def __init__(self, topic: serialization.Topic, settings: ActuatorSettings) -> None:
        super().__init__(topic)
        self._joint = settings.joint
        self._axis = np.divide(settings.axis, np.linalg.norm(settings.axis))
        self._rotor_T_laser = rigid.transform_from_xyz_rpy(settings.laser or np.zeros(6))

    def findings(self) -> dict[str, Any]:
        return {"joint": self._joint}

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        if not (
            rows := [
                row
                for raw in raws
                for row in self._angle(serialization.Cursor(raw, self.topic.encoding))
            ]
        ):
            return []
        stamps, angles = map(np.array, zip(*rows, strict=True))
        poses = np.tile(np.eye(4), (len(rows), 1, 1))
        poses[:, :3, :3] = rigid.rotation_from_vector(np.outer(angles, self._axis))
        return runs(JointPoses(stamps, np.full(len(rows), ""), poses @ self._rotor_T_laser))

    def _angle(self, fields: serialization.Cursor) -> list[tuple[int, float]]:
        names = [fields.text() for _ in range(fields.count())]
        angles = dict(zip(names, fields.array("<f8").tolist(), strict=False))
        own = [name for name in names if not re.search("wheel|caster|steer", name, re.IGNORECASE)]
        likely = list(filter(_LIKELY_JOINT.search, own)) or own
        if not self._joint and len(likely) > 1:
            raise MessageError(
                f"it is not clear which of {', '.join(likely[:8])} turns the LiDAR; set actuator.joint"
            )
        self._joint = self._joint or next(iter(likely), "")
        return (
            [(fields.header.stamp_ns, angle)]
            if abs(angle := angles.get(self._joint, np.nan)) < 1e9
            else []
        )


class TfStream(Stream):
    batch = 100
    optional = True

    def __init__(self, topic: serialization.Topic) -> None:
        super().__init__(topic)
        self.frame, self.parents = "tf", dict[str, str]()

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        rows = []
        for item in (
            item for raw in raws for item in serialization.deserialize(raw, self.topic).transforms
        ):
            if (pose := transform_of(item)) is not None:
                self.parents[child := item.child_frame_id.lstrip("/")] = (
                    item.header.frame_id.lstrip("/")
                )
                rows.append((serialization.stamp_of(item), child, pose))
        return runs(JointPoses(*map(np.array, zip(*rows, strict=True)))) if rows else []
