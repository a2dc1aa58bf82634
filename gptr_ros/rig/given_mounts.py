"""What the user has said of the mounts: in a calibration file, the settings, start poses or TF."""

from collections.abc import Mapping

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Stream
from gptr_ros.messages.tf import FrameSource
from gptr_ros.rig.calibration_files import calibration_paths
from gptr_ros.rig.mcd import read_mounts
from gptr_ros.rig.rig import Rig
from gptr_ros.tables.yaml_files import read_mapping


class GivenMounts:
    def __init__(
        self, rig: Rig, frames: FrameSource, start_poses: Mapping[str, Floats] | None = None
    ) -> None:
        """`start_poses` are in the world, by sensor name. The body's has an empty name."""
        lidars, imu, settings = rig.lidars, rig.imu, rig.settings
        self._lidars, self._imu, self.frames = lidars, imu, frames
        self._start_poses = start_poses or {}
        self._calibrated: dict[str, Floats] = {}
        for path in calibration_paths(settings.rig.calibration):
            if lidars and "body" in read_mapping(path):
                self._calibrated = read_mounts(path, [s.topic.name for s in (*lidars, imu) if s])

    def imu_T_first(self) -> tuple[Floats | None, str]:
        """The first LiDAR's mount, and where it was found."""
        first = self._lidars[0]
        if self._imu and (mount := self._from_file(self._imu, first)) is not None:
            return mount, "the calibration file"
        if first.given_mount is not None:
            return first.given_mount, "lidar.mount"
        if self._imu and (mount := self._from_tf(self._imu, first)) is not None:
            return mount, "TF"
        return None, ""

    def first_T(self, lidar: Stream) -> Floats | None:
        first, body_T_first = self._lidars[0], self.imu_T_first()[0]
        first_T_body = np.eye(4) if body_T_first is None else rigid.invert(body_T_first)
        if (mount := self._from_file(first, lidar)) is not None:
            return mount
        if lidar.given_mount is not None:
            return first_T_body @ lidar.given_mount
        if (mount := self._from_tf(first, lidar)) is not None:
            return mount
        poses, first_T_imu = self._start_poses, first_T_body if self._imu else np.eye(4)
        others = {first.topic.sensor_name: np.eye(4), "": first_T_imu}
        others |= {self._imu.topic.sensor_name: first_T_imu} if self._imu else {}
        for name, first_T_other in others.items():
            if name in poses and lidar.topic.sensor_name in poses:
                return first_T_other @ rigid.invert(poses[name]) @ poses[lidar.topic.sensor_name]
        return None

    def body_T(self, sensor: Stream) -> Floats | None:
        """Of a sensor that has no track of its own: from its setting, or by TF from the IMU or the first LiDAR."""
        if sensor.given_mount is not None:
            return sensor.given_mount
        for base in filter(None, (self._imu, *self._lidars[:1])):
            if (base_T_sensor := self.frames.lookup(base.frame, sensor.frame)) is not None:
                body_T_base = None if base is self._imu else self.imu_T_first()[0]
                return base_T_sensor if body_T_base is None else body_T_base @ base_T_sensor
        return None

    def _from_file(self, a: Stream, b: Stream) -> Floats | None:
        one, other = (self._calibrated.get(stream.topic.name) for stream in (a, b))
        return None if one is None or other is None else rigid.invert(one) @ other

    def _from_tf(self, a: Stream, b: Stream) -> Floats | None:
        """Two sensors that share a frame's name say nothing."""
        return self.frames.lookup(a.frame, b.frame) if a.frame != b.frame and b.frame else None
