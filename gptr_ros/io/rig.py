"""Choose which topics to use, and build the sensor behind each."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.io.clouds import is_cloud
from gptr_ros.io.inertial import IMU
from gptr_ros.io.streams import ImuStream, LidarStream, Stream
from gptr_ros.io.wire import Topic
from gptr_ros.sensors.imu import ImuSensor
from gptr_ros.sensors.lidar import LidarSensor, MapListener
from gptr_ros.sensors.sensor import Sensor

Lookup = Callable[[str, str], Floats | None]  # a_T_b from the frames a and b, if TF knows it


@dataclass(frozen=True)
class Choice:
    """Topics by their role, and why each other sensor topic is left out."""

    lidar: Topic | None = None
    imu: Topic | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)

    @property
    def locates(self) -> bool:
        return self.lidar is not None

    @property
    def topics(self) -> list[Topic]:
        return [topic for topic in (self.lidar, self.imu) if topic]

    def filled_from(self, other: "Choice") -> "Choice":
        return replace(self, lidar=self.lidar or other.lidar, imu=self.imu or other.imu)


def choose(
    topics: Iterable[Topic],
    settings: Settings,
    ignored: Collection[str] = (),
    kinds: Collection[str] = ("lidar", "imu"),
    preferred: Collection[Topic] = (),
) -> Choice:
    offered, left_out, missing = sorted(topics), {}, []

    def pick(
        role: str, fits: Callable[[str], bool], wanted: str, rank: Callable[[Topic], int]
    ) -> Topic | None:
        candidates = [topic for topic in offered if fits(topic.type) and role in kinds]
        usable = [t for t in candidates if _plain(t.name) not in map(_plain, ignored)]
        named = [t for t in usable if not wanted or _plain(t.name) == _plain(wanted)]
        best = min(named, key=lambda topic: (topic not in preferred, rank(topic)), default=None)
        if wanted and not best and _plain(wanted) not in map(_plain, ignored):
            missing.append(f"{role}.topic is {wanted}")
        for topic in candidates:
            if topic != best:
                other = (
                    f"{role}.topic chooses another"
                    if wanted
                    else f"one {role} topic is used; {role}.topic picks it"
                )
                left_out[topic.name] = other if topic in usable else "ignored"
        return best

    lidar = pick("lidar", is_cloud, settings.lidar.topic, lambda topic: _looks_derived(topic.name))
    beside = lidar.name if lidar else ""
    imu = pick(
        "imu",
        IMU.__eq__,
        settings.imu.topic,
        lambda t: -SequenceMatcher(None, t.name, beside).find_longest_match().size,
    )
    return Choice(lidar, imu, left_out, missing)


def _plain(name: str) -> str:
    return name.removeprefix("/")


def _looks_derived(name: str) -> bool:
    """A map, another program's output or a depth camera's cloud is seldom the LiDAR that is meant."""
    return any(
        word in name.lower()
        for word in ("map", "regist", "deskew", "filter", "depth", "camera", "gptr")
    )


class Rig:
    """The chosen topics' streams. Sensors are built once these have shown their frames."""

    def __init__(self, choice: Choice, settings: Settings) -> None:
        self.choice, self._settings = choice, settings
        self.lidar = LidarStream(choice.lidar, settings.lidar) if choice.lidar else None
        self.imu = ImuStream(choice.imu) if choice.imu else None
        self.mount_note = ""

    @property
    def streams(self) -> list[Stream]:
        return [stream for stream in (self.lidar, self.imu) if stream]

    @property
    def body_frame(self) -> str:
        return (self.imu or self.streams[0]).frame

    def changed_to(self, choice: Choice) -> "Rig":
        """Streams whose topic stays keep what they have learnt and counted."""
        rig = Rig(choice, self._settings)
        rig.lidar = self.lidar if choice.lidar == self.choice.lidar else rig.lidar
        rig.imu = self.imu if choice.imu == self.choice.imu else rig.imu
        return rig

    def only(self, streams: Collection[Stream]) -> "Rig":
        lidar, imu = (s.topic if s and s in streams else None for s in (self.lidar, self.imu))
        return self.changed_to(Choice(lidar, imu))

    def require_data(self) -> None:
        """For a recording whose streams have each been read until a message was usable."""
        for stream in self.streams:
            if stream.first_ns is None:
                cause = (
                    stream.last_error or "no point lies between lidar.min_range and lidar.max_range"
                )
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

    def sensors(self, lookup: Lookup, on_mapped: MapListener | None = None) -> dict[Stream, Sensor]:
        sensors: dict[Stream, Sensor] = {}
        if self.lidar:
            sensors[self.lidar] = LidarSensor(
                self.lidar.topic.sensor_name, self._settings.lidar, on_mapped
            )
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
