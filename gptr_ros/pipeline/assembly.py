"""The sensors behind a rig's streams: in which order they are built, and which may join later."""

from enum import Enum, auto

import numpy as np

from gptr_ros.errors import InputError
from gptr_ros.mapping.local_map import MapListener
from gptr_ros.messages.stream import Stream
from gptr_ros.pipeline import builders
from gptr_ros.pipeline.rig.given_mounts import GivenMounts
from gptr_ros.pipeline.rig.rig import Rig
from gptr_ros.sensors.camera.target_files import known_points
from gptr_ros.sensors.imu.body_frame import BodyFrame
from gptr_ros.sensors.imu.late_mount import LateMount
from gptr_ros.sensors.lidar.actuated import ActuatedLidar
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.streams.clouds import LidarStream
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.world_alignment import WorldAlignment


class Mode(Enum):
    ODOMETRY = auto()
    """The solver's frame is where the body starts. A given world is reached through an alignment."""
    ANCHORED = auto()
    """UWB or GNSS, with at most an IMU. The solver's frame is the world."""
    OPEN_LOOP = auto()
    """One sensor takes an actuated LiDAR and odometry, as the continuous-ICP paper's SLAM."""


class Assembly:
    """For streams that have each decoded a message, and so know their frames."""

    def __init__(
        self,
        rig: Rig,
        mounts: GivenMounts,
        on_mapped: MapListener | None = None,
        live: bool = False,
    ) -> None:
        self._mode, self._on_mapped = _mode_of(rig, mounts), on_mapped
        self.sensors: dict[Stream, Sensor] = {}
        self.alignment: WorldAlignment | None = None
        self._first: LidarSensor | None = None
        if self._mode is Mode.OPEN_LOOP:
            self.sensors = dict.fromkeys(
                rig.streams, builders.open_loop_slam(rig, mounts, on_mapped)
            )
            return
        if rig.lidars:
            self._first = builders.first_lidar(rig, on_mapped, live)
            self.sensors |= dict.fromkeys([rig.lidars[0], *rig.joints], self._first)
            for further in rig.lidars[1:]:
                self.sensors[further] = builders.further_lidar(rig, further, self._first, mounts)
        if rig.imu:
            imu = builders.imu(rig, rig.imu, mounts, self._mode is Mode.ANCHORED)
            self.sensors |= {stream: imu for stream in (rig.imu, rig.accel) if stream}
            self._body = BodyFrame(imu)
        else:
            self._body = BodyFrame(None, mounts.imu_T_first()[0] if rig.lidars else None)
        self._landmarks = known_points(rig.settings.camera)[0] if rig.calibration.cameras else None
        if self._mode is Mode.ODOMETRY and (
            self._landmarks or rig.settings.uwb.anchors or rig.gnss
        ):
            self.alignment = builders.world_alignment(self._first)
        if rig.imu and (first := self._first):
            imu.late_mount = LateMount(imu, first, lambda: bool(first.map.voxels), self.alignment)
        for stream in rig.streams:
            if stream not in self.sensors:
                self.sensors[stream] = self._aiding_sensor(rig, stream, mounts)

    def join(self, rig: Rig, stream: Stream, mounts: GivenMounts) -> Sensor | None:
        """The sensor for a stream that has turned up later. None if the estimate has to start anew for it."""
        if stream in rig.joints:
            is_as_built = isinstance(self._first, ActuatedLidar) == rig.is_actuated
            return self._first if is_as_built else None
        if self._mode is Mode.OPEN_LOOP or stream in (rig.imu, rig.accel):
            return None
        if stream is rig.gnss:
            return None
        is_unused = stream is rig.odometry and mounts.body_T_child(stream) is None
        if self._mode is Mode.ANCHORED and stream not in rig.uwb and not is_unused:
            return None
        if isinstance(stream, LidarStream):
            return self._late_lidar(rig, stream, mounts)
        self.sensors[stream] = self._aiding_sensor(rig, stream, mounts)
        return self.sensors[stream]

    def _late_lidar(self, rig: Rig, stream: LidarStream, mounts: GivenMounts) -> Sensor | None:
        """The track is the body's by now, so the points need a given mount to get there."""
        mount = mounts.imu_T_first()[0]
        if self._first or stream.is_flat or rig.settings.lidar.map or mount is None:
            return None
        local_map = builders.local_map(rig, stream, self._on_mapped)
        self._first = self.sensors[stream] = LidarSensor(
            stream.topic.sensor_name, stream.settings, local_map
        )
        self._first.nominal_mounts = [(-np.inf, mount)]
        if self.alignment:
            self.alignment.begin_drifting()
        return self._first

    def _aiding_sensor(self, rig: Rig, stream: Stream, mounts: GivenMounts) -> Sensor:
        """One that needs no track of its own. All UWB topics feed one sensor, and so do all cameras."""
        if stream is rig.odometry:
            return builders.odometry(rig, stream, self._body, mounts)
        if stream is rig.gnss:
            return builders.gnss(rig, stream, self._body, mounts, self.alignment)
        for sibling in rig.uwb if stream in rig.uwb else rig.cameras:
            if sibling in self.sensors:
                return self.sensors[sibling]
        if stream in rig.uwb:
            return builders.uwb(rig, stream, self._body, self.alignment)
        known = (self._landmarks, self.alignment) if self._landmarks and self.alignment else None
        return builders.cameras(rig, stream, self._body, known, self._first)


def _mode_of(rig: Rig, mounts: GivenMounts) -> Mode:
    settings = rig.settings
    has_world = rig.uwb or settings.lidar.map or settings.camera.landmarks or settings.camera.target
    if rig.gnss and has_world and not settings.gnss.datum:
        raise InputError(
            "GNSS and the anchors, landmarks or map each fix a world. Give those in metres east, north "
            "and up from a gnss.datum, or leave gnss.topic out."
        )
    if rig.settings.actuator.method != "gp":
        return Mode.OPEN_LOOP
    has_odometry = rig.odometry and mounts.body_T_child(rig.odometry) is not None
    if (rig.uwb or rig.gnss) and not (rig.lidars or rig.cameras or has_odometry):
        return Mode.ANCHORED
    return Mode.ODOMETRY
