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
    lidars: tuple[Topic, ...] = ()
    imu: Topic | None = None
    uwb: tuple[Topic, ...] = ()
    left_out: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)

    @property
    def locates(self) -> bool:
        return bool(self.lidars or self.uwb)

    @property
    def topics(self) -> list[Topic]:
        return [topic for topic in (*self.lidars, *self.uwb, self.imu) if topic]

    def filled_from(self, other: "Choice") -> "Choice":
        uwb = self.uwb if set(self.uwb) - set(other.uwb) else other.uwb
        lidars = self.lidars if set(self.lidars) - set(other.lidars) else other.lidars
        return replace(self, lidars=lidars, imu=self.imu or other.imu, uwb=uwb)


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

    def rank(role: str, topic: Topic) -> tuple[bool, int]:
        order = names_in(getattr(settings, role).topic) + names_in(settings.rig.prefer)
        named = (i for i, name in enumerate(order) if f"/{topic.name}".endswith(f"/{name}"))
        return topic not in preferred, next(named, len(order))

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
    measured = [topic for topic in clouds if settings.lidar.topic or not _looks_derived(topic.name)]
    lidars = sorted(measured or clouds[:1], key=lambda topic: rank("lidar", topic))
    left_out.update(
        {
            t.name: "it does not look like a LiDAR's own; lidar.topic can name it"
            for t in clouds
            if t not in lidars
        }
    )
    beside = lidars[0].name if lidars else ""
    imus = sorted(
        usable("imu", lambda topic: topic.type == IMU),
        key=lambda t: (
            rank("imu", t),
            -SequenceMatcher(None, t.name, beside).find_longest_match().size,
        ),
    )
    left_out.update({topic.name: "one imu topic is used; imu.topic picks it" for topic in imus[1:]})
    return Choice(tuple(lidars), imus[0] if imus else None, tuple(uwb), left_out, missing)


def _looks_derived(name: str) -> bool:
    """A map, another program's output or a depth camera's cloud is seldom the LiDAR that is meant."""
    return any(
        word in name.lower()
        for word in ("map", "regist", "deskew", "filter", "depth", "camera", "gptr")
    )
