"""The streams of the chosen topics."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.messages.tf import FrameSource
from gptr_ros.pipeline.rig.actuator import Actuator, of_fixed_laser
from gptr_ros.pipeline.rig.cameras import CameraStage, camera_streams
from gptr_ros.pipeline.rig.given_mounts import GivenMounts
from gptr_ros.pipeline.rig.selection import Selection, imu_keys, names_in, select_topics
from gptr_ros.pipeline.rig.split_imu import ImuJoiner
from gptr_ros.pipeline.rig.whole_rig import on_chosen_body, tag_place
from gptr_ros.rig.calibration import Calibration
from gptr_ros.sensors.gnss.stream import GnssStream
from gptr_ros.sensors.imu.stream import AccelSamples, AccelStream, ImuStream
from gptr_ros.sensors.lidar.streams.clouds import LidarStream
from gptr_ros.sensors.lidar.streams.laser import (
    JOINT_STATE,
    LASER_SCAN,
    JointPoses,
    JointStream,
    LaserStream,
    Rays,
    TfStream,
)
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.odometry.stream import OdometryStream
from gptr_ros.sensors.uwb.stream import BODIES, UwbStream

_S = TypeVar("_S", bound=Stream)


class Rig:
    def __init__(
        self, selection: Selection, settings: Settings, calibration: Calibration | None = None
    ) -> None:
        settings, calibration = on_chosen_body(selection, settings, calibration or Calibration())
        self.selection, self.settings, self.calibration = selection, settings, calibration
        self.lidars = [
            (LaserStream if topic.type == LASER_SCAN else LidarStream)(
                topic, settings.of_lidar(topic.sensor_name, first=not i)
            )
            for i, topic in enumerate(selection.lidars)
        ]
        self.imu = ImuStream(selection.imu, settings.imu.time_offset) if selection.imu else None
        self.accel = (
            AccelStream(selection.accel, settings.imu.time_offset) if selection.accel else None
        )
        self._join_imu = ImuJoiner()
        self.uwb = [UwbStream(topic, settings.uwb, self._tag_of(topic)) for topic in selection.uwb]
        self.cameras = camera_streams(selection.cameras, calibration.cameras)
        self.joints = [
            JointStream(t, settings.actuator) if t.type == JOINT_STATE else TfStream(t)
            for t in selection.joints
        ]
        self.odometry = (
            OdometryStream(selection.odometry, settings.odometry.time_offset)
            if selection.odometry
            else None
        )
        self.gnss = GnssStream(selection.gnss, settings.gnss) if selection.gnss else None
        self._camera_stage, self._actuator = (
            CameraStage(calibration.cameras, settings.camera),
            Actuator(),
        )
        unmatched = set(selection.cameras) - {stream.topic for stream in self.cameras}
        self.left_out = selection.left_out | {
            t.name: "the calibration has no camera for it" for t in unmatched
        }
        self.mount_note, self._is_turned = "", False

    @property
    def streams(self) -> list[Stream]:
        every = (
            *self.lidars,
            *self.joints,
            *self.uwb,
            *self.cameras,
            self.gnss,
            self.odometry,
            self.imu,
            self.accel,
        )
        return [stream for stream in every if stream]

    @property
    def locating(self) -> list[Stream]:
        """The streams that an estimate can start from."""
        return [*self.lidars, *self.uwb, *self.cameras] or [s for s in [self.gnss] if s]

    @property
    def expects_cameras(self) -> bool:
        """A file of a whole rig is no sign that its cameras will be heard."""
        return bool(self.cameras or (self.calibration.cameras and not self.calibration.rig_file))

    @property
    def is_actuated(self) -> bool:
        """Whether a joint turns the 2D LiDAR. For a rig whose streams have spoken, and whose `mounts` are known."""
        has_angles = any(isinstance(s, JointStream) and s.first_ns is not None for s in self.joints)
        return has_angles or self._actuator.has_tf_joint

    def stream(self, name: str) -> Stream | None:
        return next((stream for stream in self.streams if stream.topic.name == name), None)

    def with_settings(self, settings: Settings) -> "Rig":
        """With streams that have decoded nothing yet, and with the IMU that these settings choose."""
        old = self.selection
        if imu_keys(settings) == imu_keys(self.settings):
            return Rig(old, settings, self.calibration)
        imus = [topic for topic in (old.imu, old.accel, *old.spare_imus) if topic]
        new = select_topics(imus, settings, self.calibration, kinds=["imu"])
        selection = replace(old, imu=new.imu, accel=new.accel, spare_imus=new.spare_imus)
        return Rig(selection, settings, self.calibration)

    def stage(self, batch: Measurements) -> Measurements:
        """Images become features, lines of rays scans, and an IMU's halves one. All else is ready as it is."""
        if isinstance(batch, Rays | JointPoses):
            return self._actuator(batch) if self._is_turned else of_fixed_laser(batch)
        if self.accel and isinstance(batch, ImuSamples | AccelSamples):
            return self._join_imu(batch)
        return self._camera_stage(batch)

    def imu_decoder(self) -> Callable[[Sequence[tuple[Topic, bytes]]], list[ImuSamples]]:
        """For another thread: turns the IMU's messages into samples, with streams of its own that log nothing."""
        streams = [type(s)(s.topic, s.time_offset, quiet=True) for s in (self.accel, self.imu) if s]
        join = ImuJoiner() if self.accel else None

        def decode(arrivals: Sequence[tuple[Topic, bytes]]) -> list[ImuSamples]:
            batches: list[Any] = []
            for stream in streams:
                if raws := [raw for topic, raw in arrivals if topic.name == stream.topic.name]:
                    batches += stream.decode(raws)
            return [
                samples
                for samples in (map(join, batches) if join else batches)
                if len(samples.times_ns)
            ]

        return decode

    @property
    def body_frame(self) -> str:
        """Empty without an IMU or a LiDAR: other messages do not name the body."""
        return next((stream.frame for stream in (self.imu, *self.lidars) if stream), "")

    @property
    def is_crazyflie(self) -> bool:
        return any(topic.type in BODIES for topic in self.selection.uwb)

    @property
    def can_cross_check(self) -> bool:
        return bool(
            self.imu and self.lidars and not self.is_actuated and not self.lidars[0].is_flat
        )

    def changed_to(self, selection: Selection) -> "Rig":
        """Streams whose topic stays keep what they have learnt and counted."""
        rig, old = (
            Rig(selection, self.settings, self.calibration),
            {s.topic: s for s in self.streams},
        )

        def kept(streams: list[_S]) -> list[_S]:
            return [cast(_S, old.get(stream.topic, stream)) for stream in streams]

        rig.lidars, rig.uwb = kept(rig.lidars), kept(rig.uwb)
        if selection.cameras[: len(self.selection.cameras)] == self.selection.cameras:
            rig.cameras = kept(rig.cameras)  # a topic's place in the order tells its camera
        rig.joints, rig.odometry = (
            kept(rig.joints),
            self.odometry if selection.odometry == self.selection.odometry else rig.odometry,
        )
        rig.imu = self.imu if selection.imu == self.selection.imu else rig.imu
        rig.accel = self.accel if selection.accel == self.selection.accel else rig.accel
        rig.gnss = self.gnss if selection.gnss == self.selection.gnss else rig.gnss
        return rig

    def only(self, streams: Collection[Stream]) -> "Rig":
        """Without an IMU that is not among these. Further LiDARs and UWB topics may speak later."""
        lidars = self.selection.lidars
        if self.lidars and self.lidars[0] not in streams:
            lidars = tuple(stream.topic for stream in self.lidars if stream in streams)
        imu = self.selection.imu if self.imu in streams or self.accel in streams else None
        odometry = self.selection.odometry if self.odometry in streams else None
        return self.changed_to(
            replace(
                self.selection,
                lidars=lidars,
                imu=imu,
                accel=imu and self.selection.accel,
                odometry=odometry,
                left_out={},
            )
        )

    def require_data(self) -> None:
        """For a recording whose streams have each been read until a message was usable."""
        for stream in self.streams:
            if stream.first_ns is None and not stream.optional:
                cause = stream.last_error or stream.why_empty
                name = stream.topic.name
                raise InputError(
                    f"No message on {name} is usable: {cause}. Correct that, or pass --ignore {name}."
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
        if self.mount_note:
            lines.append(f"The LiDAR's mount on the IMU is {self.mount_note}.")
        return lines + [f"Left out {topic}: {reason}." for topic, reason in self.left_out.items()]

    def mounts(
        self, frames: FrameSource, start_poses: Mapping[str, Floats] | None = None
    ) -> GivenMounts:
        moving = next(
            (stream.parents for stream in self.joints if isinstance(stream, TfStream)), {}
        )
        if self.lidars and isinstance(laser := self.lidars[0], LaserStream):
            self._actuator.find_joint(laser, frames, moving)
            self._is_turned = self.is_actuated
        return GivenMounts(self.lidars, self.imu, self.settings, frames.lookup, start_poses or {})

    def nominal_lidar_mount(self, frames: FrameSource) -> Floats:
        """The imu_T_lidar that an estimate starts from."""
        given = self.mounts(frames).imu_T_first()[0]
        return np.eye(4) if given is None else given

    def _tag_of(self, topic: Topic) -> int:
        """With several tags and no ids, each topic is one tag's."""
        settings = self.settings.uwb
        if self.calibration.tag_numbers:
            return tag_place(topic, self.calibration)
        if len(settings.tags) <= 3 or settings.tag_ids:
            return 0
        names = names_in(settings.topic)
        if topic.name.removeprefix("/") not in names:
            names = [other.name.removeprefix("/") for other in self.selection.uwb]
        if len(names) > len(settings.tags) // 3:
            raise InputError(
                f"uwb.tags places {len(settings.tags) // 3} tags, but there are {len(names)} UWB topics."
            )
        return names.index(topic.name.removeprefix("/"))
