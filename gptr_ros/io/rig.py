"""The streams of the chosen topics, and the sensors behind them."""

from collections.abc import Callable, Collection
from dataclasses import replace

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.io.anchors import require_anchors
from gptr_ros.io.choice import Choice, names_in
from gptr_ros.io.maps import load_prior_map
from gptr_ros.io.ranging import BODIES
from gptr_ros.io.streams import ImuStream, LidarStream, Stream, UwbStream
from gptr_ros.io.wire import Topic
from gptr_ros.sensors.anchored_imu import AnchoredImu
from gptr_ros.sensors.imu import ImuSensor
from gptr_ros.sensors.lidar import LidarSensor, MapListener
from gptr_ros.sensors.localizing_lidar import LocalizingLidar
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.uwb import UwbSensor

Lookup = Callable[[str, str], Floats | None]  # a_T_b from the frames a and b, if TF knows it


class Rig:
    """Sensors are built once the streams have each decoded a message, and so know their frames."""

    def __init__(self, choice: Choice, settings: Settings) -> None:
        self.choice, self._settings = choice, settings
        self.lidar = LidarStream(choice.lidar, settings.lidar) if choice.lidar else None
        self.imu = ImuStream(choice.imu) if choice.imu else None
        self.uwb = [UwbStream(topic, settings.uwb, self._tag_of(topic)) for topic in choice.uwb]
        self.mount_note = ""

    @property
    def streams(self) -> list[Stream]:
        return [stream for stream in (self.lidar, *self.uwb, self.imu) if stream]

    @property
    def body_frame(self) -> str:
        """Empty for UWB alone, whose messages do not name the body."""
        return next((stream.frame for stream in (self.imu, self.lidar) if stream), "")

    def changed_to(self, choice: Choice) -> "Rig":
        """Streams whose topic stays keep what they have learnt and counted."""
        rig, old = Rig(choice, self._settings), {stream.topic: stream for stream in self.uwb}
        rig.lidar = self.lidar if choice.lidar == self.choice.lidar else rig.lidar
        rig.imu = self.imu if choice.imu == self.choice.imu else rig.imu
        rig.uwb = [old.get(stream.topic, stream) for stream in rig.uwb]
        return rig

    def only(self, streams: Collection[Stream]) -> "Rig":
        """Without a LiDAR or an IMU that is not among these. UWB topics share one sensor, and all stay."""
        lidar, imu = (s.topic if s and s in streams else None for s in (self.lidar, self.imu))
        return self.changed_to(replace(self.choice, lidar=lidar, imu=imu, left_out={}))

    def require_data(self) -> None:
        """For a recording whose streams have each been read until a message was usable."""
        for stream in self.streams:
            if stream.first_ns is None:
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
        return lines + [
            f"Left out {topic}: {reason}." for topic, reason in self.choice.left_out.items()
        ]

    def sensors(
        self, lookup: Lookup, on_mapped: MapListener | None = None, live: bool = False
    ) -> dict[Stream, Sensor]:
        if self.uwb:
            return self._uwb_sensors()
        sensors: dict[Stream, Sensor] = {}
        if self.lidar:
            shared = self.lidar.topic.sensor_name, self._settings.lidar, on_mapped
            if self._settings.lidar.map:
                sensors[self.lidar] = LocalizingLidar(
                    *shared, load_prior_map(self._settings.lidar), bool(self.imu), live
                )
            else:
                sensors[self.lidar] = LidarSensor(*shared)
        if self.imu:
            sensors[self.imu] = ImuSensor(
                self.imu.topic.sensor_name, self._settings.imu, *self._mount(lookup)
            )
        return sensors

    def _mount(self, lookup: Lookup) -> tuple[Floats | None, bool]:
        """imu_T_lidar, and whether to estimate it. Two sensors that share a frame's name say nothing."""
        if not (self.lidar and self.imu):
            return None, False
        settings, frames = self._settings.lidar, (self.imu.frame, self.lidar.frame)
        if settings.mount:
            mount, self.mount_note = (
                rigid.transform_from_xyz_rpy(settings.mount),
                "taken from lidar.mount",
            )
        elif frames[0] != frames[1] and (found := lookup(*frames)) is not None:
            mount, self.mount_note = found, "taken from TF"
        else:
            self.mount_note = "not given, so it is estimated, starting from identity"
            return None, True
        self.mount_note += " and refined" * settings.refine_mount
        return mount, settings.refine_mount

    def _uwb_sensors(self) -> dict[Stream, Sensor]:
        settings, anchors = self._settings.uwb, require_anchors(self._settings.uwb)
        if len(anchors.ids) < 4 and not any(stream.two_way for stream in self.uwb):
            raise InputError(
                f"TDoA among the 3 anchors in {settings.anchors} cannot fix a position. Use four or more."
            )
        crazyflie = any(topic.type in BODIES for topic in self.choice.uwb)
        imu = (
            AnchoredImu(self.imu.topic.sensor_name, self._settings.imu, settings, crazyflie)
            if self.imu
            else None
        )
        uwb = UwbSensor(self.uwb[0].topic.sensor_name, settings, anchors, imu)
        sensors: dict[Stream, Sensor] = dict.fromkeys(self.uwb, uwb)
        return sensors | {self.imu: imu} if self.imu and imu else sensors

    def _tag_of(self, topic: Topic) -> int:
        """With several tags and no ids, each topic is one tag's."""
        settings = self._settings.uwb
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
