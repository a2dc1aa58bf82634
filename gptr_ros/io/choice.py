"""Choose which topics to use, and say why each other one is left out."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from functools import partial
from operator import attrgetter

from gptr_ros.estimation.settings import Settings
from gptr_ros.io.clouds import is_cloud
from gptr_ros.io.features import FEATURES
from gptr_ros.io.frames import TF_MESSAGE
from gptr_ros.io.images import is_image
from gptr_ros.io.inertial import IMU
from gptr_ros.io.laser import JOINT_STATE, LASER_SCAN
from gptr_ros.io.odometry import ODOMETRY
from gptr_ros.io.ranging import is_ranging
from gptr_ros.io.wire import Topic

TOPIC_KEYS = {  # each kind of topic, and the setting that names it
    "lidar": "lidar.topic",
    "uwb": "uwb.topic",
    "features": "camera.feature_topic",
    "images": "camera.topic",
    "odometry": "odometry.topic",
    "imu": "imu.topic",
}
_UNCALIBRATED = "a camera needs its lens and its mount on the IMU, from --calibration"


@dataclass(frozen=True)
class Choice:
    lidars: tuple[Topic, ...] = ()
    imu: Topic | None = None
    uwb: tuple[Topic, ...] = ()
    cameras: tuple[Topic, ...] = ()  # of features, or else of images
    joints: tuple[Topic, ...] = ()  # that may tell a 2D LiDAR's angle
    odometry: Topic | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)

    @property
    def locates(self) -> bool:
        return bool(self.lidars or self.uwb or self.cameras)

    @property
    def topics(self) -> list[Topic]:
        every = *self.lidars, *self.joints, *self.uwb, *self.cameras, self.odometry, self.imu
        return [topic for topic in every if topic]

    def filled_from(self, other: "Choice") -> "Choice":
        def fuller(new: tuple[Topic, ...], old: tuple[Topic, ...]) -> tuple[Topic, ...]:
            return new if set(new) - set(old) else old

        kinds = {
            kind: fuller(getattr(self, kind), getattr(other, kind))
            for kind in ("lidars", "uwb", "cameras", "joints")
        }
        return Choice(
            kinds["lidars"],
            self.imu or other.imu,
            kinds["uwb"],
            kinds["cameras"],
            kinds["joints"],
            self.odometry or other.odometry,
            self.left_out,
            self.missing,
        )


def names_in(setting: str) -> list[str]:
    """The topics that a setting names, each without its first slash."""
    return [name.strip().removeprefix("/") for name in setting.split(",") if name.strip()]


def choose(
    topics: Iterable[Topic],
    settings: Settings,
    ignored: Collection[str] = (),
    kinds: Collection[str] = tuple(TOPIC_KEYS),
    preferred: Collection[Topic] = (),
    calibrated: bool = False,
) -> Choice:
    """`calibrated` says that there is a calibration with cameras in it."""
    offered, skipped, left_out, missing = (
        sorted(topics),
        names_in(",".join(ignored)),
        {},
        list[str](),
    )

    def named(key: str) -> list[str]:
        return names_in(attrgetter(key)(settings))

    def usable(kind: str, fits: Callable[[Topic], bool]) -> list[Topic]:
        found, key = [], TOPIC_KEYS[kind]
        for topic in filter(fits, offered if kind in kinds else ()):
            if (name := topic.name.removeprefix("/")) in skipped:
                left_out[topic.name] = "ignored"
            elif named(key) and name not in named(key):
                left_out[topic.name] = f"{key} chooses another"
            else:
                found.append(topic)
        absent = set(named(key)) - set(skipped) - {topic.name.removeprefix("/") for topic in found}
        missing.extend(f"{key} names /{name}" for name in sorted(absent) if kind in kinds)
        return found

    def rank(kind: str, topic: Topic) -> tuple[bool, int]:
        order = named(TOPIC_KEYS[kind]) + named("rig.prefer")
        places = (i for i, name in enumerate(order) if f"/{topic.name}".endswith(f"/{name}"))
        return topic not in preferred, next(places, len(order))

    uwb, clouds = (
        usable("uwb", lambda topic: is_ranging(topic, settings.uwb)),
        usable("lidar", lambda t: is_cloud(t.type) or t.type == LASER_SCAN),
    )
    if not settings.uwb.anchors:
        left_out.update(
            {topic.name: "UWB needs the anchors' positions, from --anchors" for topic in uwb}
        )
        uwb = []
    lasers, clouds = (
        [t for t in clouds if (t.type == LASER_SCAN) == flat] for flat in (True, False)
    )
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
    features, images = (
        sorted(usable(kind, fits), key=partial(rank, kind))
        for kind, fits in (("features", lambda topic: topic.type == FEATURES), ("images", is_image))
    )
    wants_images = settings.camera.topic or (
        settings.camera.target and not settings.camera.landmarks
    )
    cameras = ((images or features) if wants_images else (features or images)) if calibrated else []
    unused = "images or features are used, not both" if calibrated else _UNCALIBRATED
    left_out.update({topic.name: unused for topic in features + images if topic not in cameras})
    joints = []
    if lasers and not lidars and (settings.lidar.topic or not (uwb or cameras)):
        lidars, joints = (
            [lasers.pop(0)],
            [t for t in offered if _tells_joints(t) and t.name.lstrip("/") not in skipped],
        )
    left_out.update(
        {t.name: "a 2D LiDAR is used only on a joint, and as the only LiDAR" for t in lasers}
    )

    odometries = usable("odometry", lambda topic: topic.type == ODOMETRY)
    odometry = next(
        (t for t in odometries if settings.odometry.topic or _looks_reckoned(t.name)), None
    )
    left_out.update(
        {
            t.name: "it may be truth or another program's result; odometry.topic can name it"
            for t in odometries
            if t != odometry
        }
    )
    if joints and settings.actuator.method != "gp":
        left_out.update({topic.name: "the open-loop SLAM uses no IMU" for topic in imus})
        imus = []
    imu = imus[0] if imus else None
    return Choice(
        tuple(lidars), imu, tuple(uwb), tuple(cameras), tuple(joints), odometry, left_out, missing
    )


def _tells_joints(topic: Topic) -> bool:
    return topic.type == JOINT_STATE or (
        topic.type == TF_MESSAGE and not topic.name.endswith("static")
    )


def _looks_reckoned(name: str) -> bool:
    """From wheels or vision. A simulator's truth and a SLAM's result have the same type."""
    words = set(re.split(r"[\W_]+", name.lower()))
    others = {
        "truth",
        "groundtruth",
        "gt",
        "mocap",
        "vicon",
        "gps",
        "gnss",
        "ins",
        "lio",
        "lidar",
        "laser",
        "slam",
        "kiss",
    }
    own = {"odom", "wheel", "wheels", "vo", "vio", "visual"}
    return bool(words & own) and not (words & others or _looks_derived(name.replace("camera", "")))


def _looks_derived(name: str) -> bool:
    """A map, another program's output or a depth camera's cloud is seldom the LiDAR that is meant."""
    return any(
        word in name.lower()
        for word in ("map", "regist", "deskew", "filter", "depth", "camera", "gptr")
    )
