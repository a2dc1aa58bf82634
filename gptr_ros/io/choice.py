"""Choose which topics to use, and say why each other one is left out."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher

from gptr_ros.estimation.settings import Settings
from gptr_ros.io.clouds import is_cloud
from gptr_ros.io.inertial import IMU
from gptr_ros.io.ranging import is_ranging
from gptr_ros.io.wire import Topic


@dataclass(frozen=True)
class Choice:
    lidar: Topic | None = None
    imu: Topic | None = None
    uwb: tuple[Topic, ...] = ()
    left_out: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)

    @property
    def locates(self) -> bool:
        return bool(self.lidar or self.uwb)

    @property
    def topics(self) -> list[Topic]:
        return [topic for topic in (self.lidar, *self.uwb, self.imu) if topic]

    def filled_from(self, other: "Choice") -> "Choice":
        uwb = self.uwb if set(self.uwb) - set(other.uwb) else other.uwb
        return replace(self, lidar=self.lidar or other.lidar, imu=self.imu or other.imu, uwb=uwb)


def names_in(setting: str) -> list[str]:
    """The topics that a setting names, each without its first slash."""
    return [name.strip().removeprefix("/") for name in setting.split(",") if name.strip()]


def choose(
    topics: Iterable[Topic],
    settings: Settings,
    ignored: Collection[str] = (),
    kinds: Collection[str] = ("lidar", "uwb", "imu"),
    preferred: Collection[Topic] = (),
) -> Choice:
    offered, skipped, left_out, missing = (
        sorted(topics),
        names_in(",".join(ignored)),
        {},
        list[str](),
    )

    def usable(role: str, fits: Callable[[Topic], bool]) -> list[Topic]:
        found, wanted = [], names_in(getattr(settings, role).topic)
        for topic in filter(fits, offered if role in kinds else ()):
            if (name := topic.name.removeprefix("/")) in skipped:
                left_out[topic.name] = "ignored"
            elif wanted and name not in wanted:
                left_out[topic.name] = f"{role}.topic chooses another"
            else:
                found.append(topic)
        absent = set(wanted) - set(skipped) - {topic.name.removeprefix("/") for topic in found}
        missing.extend(f"{role}.topic names /{name}" for name in sorted(absent) if role in kinds)
        return found

    def one(role: str, found: list[Topic], rank: Callable[[Topic], int]) -> Topic | None:
        best = min(found, key=lambda topic: (topic not in preferred, rank(topic)), default=None)
        left_out.update(
            {t.name: f"one {role} topic is used; {role}.topic picks it" for t in found if t != best}
        )
        return best

    uwb, clouds = (
        usable("uwb", lambda topic: is_ranging(topic, settings.uwb)),
        usable("lidar", lambda t: is_cloud(t.type)),
    )
    if not settings.uwb.anchors:
        left_out.update(
            {topic.name: "UWB needs the anchors' positions, from --anchors" for topic in uwb}
        )
        uwb = []
    elif uwb:
        left_out.update(
            {
                topic.name: "a LiDAR is not fused with UWB; leave out --anchors to use it"
                for topic in clouds
            }
        )
        clouds = []
    lidar = one("lidar", clouds, lambda topic: _looks_derived(topic.name))
    beside = lidar.name if lidar else ""
    imus = usable("imu", lambda topic: topic.type == IMU)
    imu = one(
        "imu",
        imus,
        lambda topic: -SequenceMatcher(None, topic.name, beside).find_longest_match().size,
    )
    return Choice(lidar, imu, tuple(uwb), left_out, missing)


def _looks_derived(name: str) -> bool:
    """A map, another program's output or a depth camera's cloud is seldom the LiDAR that is meant."""
    return any(
        word in name.lower()
        for word in ("map", "regist", "deskew", "filter", "depth", "camera", "gptr")
    )
