"""What the user has said of the mounts: in a calibration file, the settings, start poses or TF."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.calibration_files import calibration_paths
from gptr_ros.rig.mcd import read_mounts
from gptr_ros.sensors.lidar.streams.clouds import LidarStream
from gptr_ros.sensors.lidar.streams.laser import LaserStream
from gptr_ros.tables.yaml_files import read_mapping

Lookup = Callable[[str, str], Floats | None]  # a_T_b from the frames a and b, if TF knows it


class GivenMounts:
    def __init__(
        self,
        lidars: Sequence[LidarStream],
        imu: Stream | None,
        settings: Settings,
        lookup: Lookup,
        start_poses: Mapping[str, Floats],
    ) -> None:
        """`start_poses` are in the world, by sensor name. The body's has an empty name."""
        self._lidars, self._imu, self._lookup, self._start_poses = lidars, imu, lookup, start_poses
        self._odometry = settings.odometry
        self._calibrated: dict[str, Floats] = {}
        for path in calibration_paths(settings.rig.calibration):
            if lidars and "body" in read_mapping(path):
                self._calibrated = read_mounts(path, [s.topic.name for s in (*lidars, imu) if s])

    def imu_T_first(self) -> tuple[Floats | None, str]:
        """The first LiDAR's mount, and where it was found."""
        first = self._lidars[0]
        if self._imu and (mount := self._from_file(self._imu, first)) is not None:
            return mount, "the calibration file"
        if first.settings.mount:
            return rigid.transform_from_xyz_rpy(first.settings.mount), "lidar.mount"
        if self._imu and (mount := self._from_tf(self._imu, first)) is not None:
            return mount, "TF"
        return None, ""

    def first_T(self, lidar: LidarStream) -> Floats | None:
        first, body_T_first = self._lidars[0], self.imu_T_first()[0]
        first_T_body = np.eye(4) if body_T_first is None else rigid.invert(body_T_first)
        if (mount := self._from_file(first, lidar)) is not None:
            return mount
        if lidar.settings.mount:
            return first_T_body @ rigid.transform_from_xyz_rpy(lidar.settings.mount)
        if (mount := self._from_tf(first, lidar)) is not None:
            return mount
        poses, first_T_imu = self._start_poses, first_T_body if self._imu else np.eye(4)
        others = {first.topic.sensor_name: np.eye(4), "": first_T_imu}
        others |= {self._imu.topic.sensor_name: first_T_imu} if self._imu else {}
        for name, first_T_other in others.items():
            if name in poses and lidar.topic.sensor_name in poses:
                return first_T_other @ rigid.invert(poses[name]) @ poses[lidar.topic.sensor_name]
        return None

    def body_T_child(self, odometry: Stream) -> Floats | None:
        """Of an odometry's child frame. One that is named, or that a 2D LiDAR depends on, may be the body's."""
        if self._odometry.mount:
            return rigid.transform_from_xyz_rpy(self._odometry.mount)
        given = self.imu_T_first()[0] if self._lidars else None
        for stream, body_T_sensor in (
            (self._imu, np.eye(4)),
            *((first, given) for first in self._lidars[:1]),
        ):
            if stream and (mount := self._lookup(stream.frame, odometry.frame)) is not None:
                return mount if body_T_sensor is None else body_T_sensor @ mount
        is_needed = self._odometry.topic or any(
            isinstance(lidar, LaserStream) for lidar in self._lidars
        )
        return np.eye(4) if is_needed or not (self._imu or self._lidars) else None

    def antenna(self, gnss: Stream) -> Floats:
        """In the body, by TF. The origin where that does not place it."""
        given = self.imu_T_first()[0] if self._lidars else None
        for stream, body_T_sensor in (
            (self._imu, None),
            *((first, given) for first in self._lidars[:1]),
        ):
            if stream and (mount := self._lookup(stream.frame, gnss.frame)) is not None:
                return (mount if body_T_sensor is None else body_T_sensor @ mount)[:3, 3]
        return np.zeros(3)

    def _from_file(self, a: Stream, b: Stream) -> Floats | None:
        one, other = (self._calibrated.get(stream.topic.name) for stream in (a, b))
        return None if one is None or other is None else rigid.invert(one) @ other

    def _from_tf(self, a: Stream, b: Stream) -> Floats | None:
        """Two sensors that share a frame's name say nothing."""
        return self._lookup(a.frame, b.frame) if a.frame != b.frame and b.frame else None
