"""The streams of the chosen topics, and the sensors behind them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.estimation.solo import Solo
from gptr_ros.io.anchors import require_anchors
from gptr_ros.io.choice import Choice, names_in
from gptr_ros.io.given_mounts import GivenMounts, Lookup
from gptr_ros.io.maps import load_prior_map
from gptr_ros.io.ranging import BODIES
from gptr_ros.io.streams import ImuStream, LidarStream, Stream, UwbStream
from gptr_ros.io.wire import Topic
from gptr_ros.mapping.local_map import LocalMap, MapListener
from gptr_ros.sensors.anchored_imu import AnchoredImu
from gptr_ros.sensors.coupled_lidar import CoupledLidar
from gptr_ros.sensors.imu import ImuSensor
from gptr_ros.sensors.lidar import LidarSensor
from gptr_ros.sensors.localizing_lidar import LocalizingLidar
from gptr_ros.sensors.mount_search import MountSearch
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.uwb import UwbSensor


class Rig:
    """Sensors are built once the streams have each decoded a message, and so know their frames."""

    def __init__(self, choice: Choice, settings: Settings) -> None:
        self.choice, self._settings = choice, settings
        self.lidars = [
            LidarStream(topic, settings.of_lidar(topic.sensor_name, first=not i))
            for i, topic in enumerate(choice.lidars)
        ]
        self.imu = ImuStream(choice.imu) if choice.imu else None
        self.uwb = [UwbStream(topic, settings.uwb, self._tag_of(topic)) for topic in choice.uwb]
        self.mount_note = ""

    @property
    def streams(self) -> list[Stream]:
        return [stream for stream in (*self.lidars, *self.uwb, self.imu) if stream]

    @property
    def body_frame(self) -> str:
        """Empty for UWB alone, whose messages do not name the body."""
        return next((stream.frame for stream in (self.imu, *self.lidars) if stream), "")

    def changed_to(self, choice: Choice) -> "Rig":
        """Streams whose topic stays keep what they have learnt and counted."""
        rig, old = Rig(choice, self._settings), {stream.topic: stream for stream in self.uwb}
        lidars = {stream.topic: stream for stream in self.lidars}
        rig.lidars = [lidars.get(stream.topic, stream) for stream in rig.lidars]
        rig.imu = self.imu if choice.imu == self.choice.imu else rig.imu
        rig.uwb = [old.get(stream.topic, stream) for stream in rig.uwb]
        return rig

    def only(self, streams: Collection[Stream]) -> "Rig":
        """Without an IMU that is not among these. Further LiDARs and UWB topics may speak later."""
        lidars = self.choice.lidars
        if self.lidars and self.lidars[0] not in streams:
            lidars = tuple(stream.topic for stream in self.lidars if stream in streams)
        imu = self.choice.imu if self.imu in streams else None
        return self.changed_to(replace(self.choice, lidars=lidars, imu=imu, left_out={}))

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

    def mounts(
        self, lookup: Lookup, start_poses: Mapping[str, Floats] | None = None
    ) -> GivenMounts:
        return GivenMounts(self.lidars, self.imu, self._settings, lookup, start_poses or {})

    def sensors(
        self, mounts: GivenMounts, on_mapped: MapListener | None = None, live: bool = False
    ) -> dict[Stream, Sensor]:
        if self.uwb:
            return self._uwb_sensors()
        sensors = self._lidar_sensors(mounts, on_mapped, live)
        if self.imu:
            mount, source = mounts.imu_T_first()
            refine = self.lidars[0].settings.refine_mount
            self.mount_note = (
                f"taken from {source}" + " and refined" * refine
                if source
                else "not given, so it is estimated, starting from identity"
            )
            name = self.imu.topic.sensor_name
            sensors[self.imu] = ImuSensor(name, self._settings.imu, mount, refine or not source)
        return sensors

    def _lidar_sensors(
        self, mounts: GivenMounts, on_mapped: MapListener | None, live: bool
    ) -> dict[Stream, Sensor]:
        (stream, *others), shared = self.lidars, self._settings.lidar
        local_map = LocalMap(stream.settings.range_noise, shared.map_voxels, on_mapped)
        own = stream.topic.sensor_name, stream.settings, local_map
        first = (
            LocalizingLidar(*own, load_prior_map(shared), bool(self.imu), live)
            if shared.map
            else LidarSensor(*own)
        )
        sensors: dict[Stream, Sensor] = {stream: first}
        for other in others:
            search = MountSearch(
                partial(mounts.first_T, other), Solo(other.settings, self._settings)
            )
            sensors[other] = CoupledLidar(other.topic.sensor_name, other.settings, first, search)
        return sensors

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
