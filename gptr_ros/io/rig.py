"""The streams of the chosen topics."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TypeVar, cast

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.actuator import Actuator
from gptr_ros.io.camera_rig import CameraStage, camera_streams
from gptr_ros.io.choice import Choice, names_in
from gptr_ros.io.frames import FrameSource
from gptr_ros.io.given_mounts import GivenMounts
from gptr_ros.io.laser import (
    JOINT_STATE,
    LASER_SCAN,
    JointPoses,
    JointStream,
    LaserStream,
    Rays,
    TfStream,
)
from gptr_ros.io.lidar_stream import LidarStream
from gptr_ros.io.odometry import OdometryStream
from gptr_ros.io.ranging import BODIES
from gptr_ros.io.streams import ImuStream, Stream, UwbStream
from gptr_ros.io.wire import Topic
from gptr_ros.sensors.cameras import Calibration
from gptr_ros.sensors.measurements import Measurements

_S = TypeVar("_S", bound=Stream)


class Rig:
    def __init__(
        self, choice: Choice, settings: Settings, calibration: Calibration | None = None
    ) -> None:
        calibration = calibration or Calibration()
        self.choice, self.settings, self.calibration = choice, settings, calibration
        self.lidars = [
            (LaserStream if topic.type == LASER_SCAN else LidarStream)(
                topic, settings.of_lidar(topic.sensor_name, first=not i)
            )
            for i, topic in enumerate(choice.lidars)
        ]
        self.imu = ImuStream(choice.imu, settings.imu.time_offset) if choice.imu else None
        self.uwb = [UwbStream(topic, settings.uwb, self._tag_of(topic)) for topic in choice.uwb]
        self.cameras = camera_streams(choice.cameras, calibration.cameras)
        self.joints = [
            JointStream(t, settings.actuator) if t.type == JOINT_STATE else TfStream(t)
            for t in choice.joints
        ]
        self.odometry = OdometryStream(choice.odometry) if choice.odometry else None
        self._camera_stage, self._actuator = (
            CameraStage(calibration.cameras, settings.camera),
            Actuator(),
        )
        unmatched = set(choice.cameras) - {stream.topic for stream in self.cameras}
        self.left_out = choice.left_out | {
            t.name: "the calibration has no camera for it" for t in unmatched
        }
        self.mount_note = ""

    @property
    def streams(self) -> list[Stream]:
        every = *self.lidars, *self.joints, *self.uwb, *self.cameras, self.odometry, self.imu
        return [stream for stream in every if stream]

    def stage(self, batch: Measurements) -> Measurements:
        """Images become features, and lines of rays scans. All else is ready as it is."""
        return (
            self._actuator(batch)
            if isinstance(batch, Rays | JointPoses)
            else self._camera_stage(batch)
        )

    @property
    def body_frame(self) -> str:
        """Empty without an IMU or a LiDAR: other messages do not name the body."""
        return next((stream.frame for stream in (self.imu, *self.lidars) if stream), "")

    @property
    def is_crazyflie(self) -> bool:
        return any(topic.type in BODIES for topic in self.choice.uwb)

    @property
    def can_cross_check(self) -> bool:
        return bool(self.imu and self.lidars and not self.joints)

    def changed_to(self, choice: Choice) -> "Rig":
        """Streams whose topic stays keep what they have learnt and counted."""
        rig, old = Rig(choice, self.settings, self.calibration), {s.topic: s for s in self.streams}

        def kept(streams: list[_S]) -> list[_S]:
            return [cast(_S, old.get(stream.topic, stream)) for stream in streams]

        rig.lidars, rig.uwb, rig.cameras = kept(rig.lidars), kept(rig.uwb), kept(rig.cameras)
        rig.joints, rig.odometry = (
            kept(rig.joints),
            self.odometry if choice.odometry == self.choice.odometry else rig.odometry,
        )
        rig.imu = self.imu if choice.imu == self.choice.imu else rig.imu
        return rig

    def only(self, streams: Collection[Stream]) -> "Rig":
        """Without an IMU that is not among these. Further LiDARs and UWB topics may speak later."""
        lidars = self.choice.lidars
        if self.lidars and self.lidars[0] not in streams:
            lidars = tuple(stream.topic for stream in self.lidars if stream in streams)
        imu = self.choice.imu if self.imu in streams else None
        odometry = self.choice.odometry if self.odometry in streams else None
        return self.changed_to(
            replace(self.choice, lidars=lidars, imu=imu, odometry=odometry, left_out={})
        )

    def require_data(self) -> None:
        """For a recording whose streams have each been read until a message was usable."""
        for stream in self.streams:
            if stream.first_ns is None and not stream.optional:
                cause = stream.last_error or stream.why_empty
                name = stream.topic.name
                raise InputError(
                    f"No message on {name} is usable: {cause}. Mend that, or pass --ignore {name}."
                )

    def describe(self) -> list[str]:
        lines = []
        for stream in self.streams:
            found = "".join(
                f"; {key.replace('_', ' ')}: {value}" for key, value in stream.findings().items()
            )
            lines.append(
                f"Using {stream.topic.name} ({stream.topic.type.replace('/msg/', '/')}{found})."
            )
        lines += [f"The LiDAR's mount on the IMU is {self.mount_note}."] * bool(self.mount_note)
        return lines + [f"Left out {topic}: {reason}." for topic, reason in self.left_out.items()]

    def mounts(
        self, frames: FrameSource, start_poses: Mapping[str, Floats] | None = None
    ) -> GivenMounts:
        moving = next(
            (stream.parents for stream in self.joints if isinstance(stream, TfStream)), {}
        )
        if self.lidars and isinstance(laser := self.lidars[0], LaserStream):
            self._actuator.find_joint(laser, frames, moving)
        return GivenMounts(self.lidars, self.imu, self.settings, frames.lookup, start_poses or {})

    def _tag_of(self, topic: Topic) -> int:
        """With several tags and no ids, each topic is one tag's."""
        settings = self.settings.uwb
        if len(settings.tags) <= 3 or settings.tag_ids:
            return 0
        names = names_in(settings.topic) or [
            other.name.removeprefix("/") for other in self.choice.uwb
        ]
        if len(names) > len(settings.tags) // 3:
            raise InputError(
                f"uwb.tags places {len(settings.tags) // 3} tags, but there are {len(names)} UWB topics."
            )
        return names.index(topic.name.removeprefix("/"))
