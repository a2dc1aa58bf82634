"""Choose which topics to use, and say why each other one is left out."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from functools import partial
from operator import attrgetter
from typing import Any

from gptr_ros.estimation.settings import Settings
from gptr_ros.messages.clouds import is_cloud
from gptr_ros.messages.features import FEATURES
from gptr_ros.messages.images import is_image
from gptr_ros.messages.odometry import ODOMETRY
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.tf import TF_MESSAGE
from gptr_ros.rig.calibration import Calibration
from gptr_ros.sensors.gnss.stream import NAV_SAT_FIX
from gptr_ros.sensors.imu.stream import IMU
from gptr_ros.sensors.lidar.streams.laser import JOINT_STATE, LASER_SCAN
from gptr_ros.sensors.uwb.stream import is_ranging

TOPIC_KEYS = {  # each kind of topic, and the setting that names it
    "lidar": "lidar.topic",
    "uwb": "uwb.topic",
    "features": "camera.feature_topic",
    "images": "camera.topic",
    "odometry": "odometry.topic",
    "imu": "imu.topic",
    "gnss": "gnss.topic",
}

# Words in a topic's name. A simulator's truth and a SLAM's result have the same type as a sensor's data.
_DERIVED = "map", "regist", "deskew", "filter", "depth", "camera", "gptr"
_ACCEL, _GYRO = (
    re.compile(r"acc(el(erometer)?)?(?![a-z])", re.I),
    re.compile(r"gyr(o(scope)?)?(?![a-z])", re.I),
)
_DEAD_RECKONING = {"odom", "wheel", "wheels", "vo", "vio", "visual"}
_TRUTH_OR_SLAM = {"truth", "groundtruth", "gt", "mocap", "vicon", "gps", "gnss", "ins"}
_TRUTH_OR_SLAM |= {"lio", "lidar", "laser", "slam", "kiss"}


@dataclass(frozen=True)
class Selection:
    lidars: tuple[Topic, ...] = ()
    imu: Topic | None = None
    uwb: tuple[Topic, ...] = ()
    cameras: tuple[Topic, ...] = ()  # of features, or else of images
    joints: tuple[Topic, ...] = ()  # that may tell a 2D LiDAR's angle
    odometry: Topic | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    accel: Topic | None = None  # where `imu` has only the gyro
    spare_imus: tuple[Topic, ...] = ()  # the next best first
    gnss: Topic | None = None

    @property
    def locates(self) -> bool:
        return bool(self.lidars or self.uwb or self.cameras or self.gnss)

    @property
    def topics(self) -> list[Topic]:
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
        return [topic for topic in every if topic]

    def filled_from(self, earlier: "Selection") -> "Selection":
        """A sensor that has only gone quiet may return, so it is dropped only for a successor."""
        kept = {
            kind: getattr(earlier, kind)
            for kind in ("lidars", "uwb", "cameras", "joints")
            if set(getattr(self, kind)) <= set(getattr(earlier, kind))
        }
        if not (self.imu or self.spare_imus):
            kept |= {"imu": earlier.imu, "accel": earlier.accel}
        if not (self.lidars or self.uwb or self.cameras or self.gnss):
            kept["gnss"] = earlier.gnss
        return replace(self, odometry=self.odometry or earlier.odometry, **kept)


def names_in(setting: str) -> list[str]:
    """The topics that a setting names, each without its first slash."""
    return [name.strip().removeprefix("/") for name in setting.split(",") if name.strip()]


def imu_keys(settings: Settings) -> tuple[str, str, str]:
    """The settings that say which IMU is used. A check may correct them."""
    return settings.imu.topic, settings.imu.accel_topic, settings.rig.prefer


def select_topics(
    topics: Iterable[Topic],
    settings: Settings,
    calibration: Calibration | None = None,
    ignored: Collection[str] = (),
    kinds: Collection[str] = tuple(TOPIC_KEYS),
    preferred: Collection[Topic] = (),
) -> Selection:
    """`kinds` limits what is looked for. A `preferred` IMU comes before its equals.

    LiDARs and cameras are ordered by the settings and their names alone, whichever was discovered first.
    """
    calibration = calibration or Calibration()
    offer = _Offer(topics, settings, calibration, ignored, kinds, preferred)
    uwb, cameras = offer.uwb(), offer.cameras(is_calibrated=bool(calibration.cameras))
    lidars, joints = offer.lidars(others_locate=bool(uwb or cameras))
    is_open_loop = bool(joints) and settings.actuator.method != "gp"
    (imu, accel, spare), odometry = offer.imus(lidars, is_open_loop), offer.odometry()
    gnss = offer.gnss(others_locate=bool(uwb or cameras or lidars))
    return Selection(
        tuple(lidars),
        imu,
        tuple(uwb),
        tuple(cameras),
        tuple(joints),
        odometry,
        offer.left_out,
        offer.missing,
        accel,
        spare,
        gnss,
    )


class _Offer:
    """The topics on offer. Each method takes one kind, and notes why it leaves the others out."""

    def __init__(
        self,
        topics: Iterable[Topic],
        settings: Settings,
        calibration: Calibration,
        ignored: Collection[str],
        kinds: Collection[str],
        preferred: Collection[Topic],
    ) -> None:
        self._topics, self._settings = sorted(topics), settings
        self._ignored, self._kinds, self._preferred = names_in(",".join(ignored)), kinds, preferred
        self._favoured = names_in(f"{settings.rig.prefer},{calibration.imu_topic}")
        self.left_out: dict[str, str] = {}
        self.missing: list[str] = []

    def uwb(self) -> list[Topic]:
        found = self._usable("uwb", lambda topic: is_ranging(topic, self._settings.uwb))
        if self._settings.uwb.anchors:
            return found
        self._leave_out(found, "UWB needs the anchors' positions, from --anchors")
        return []

    def lidars(self, others_locate: bool) -> tuple[list[Topic], list[Topic]]:
        """The LiDARs, and for a 2D one the topics that may tell its joint's angle."""
        is_named = bool(self._settings.lidar.topic)
        found = self._usable(
            "lidar", lambda topic: is_cloud(topic.type) or topic.type == LASER_SCAN
        )
        lasers = [topic for topic in found if topic.type == LASER_SCAN]
        clouds = [topic for topic in found if topic not in lasers]
        names = {topic.name for topic in clouds}
        echoes = [
            t
            for t in clouds
            if not is_named and t.name.endswith("points2") and t.name[:-1] in names
        ]
        self._leave_out(echoes, "it is the second return of the same LiDAR")
        clouds = [topic for topic in clouds if topic not in echoes]
        measured = [topic for topic in clouds if is_named or not _looks_derived(topic.name)]
        lidars, joints = sorted(measured or clouds[:1], key=partial(self._rank, "lidar")), []
        self._leave_out(
            clouds, "it does not look like a LiDAR's own; lidar.topic can name it", but=lidars
        )
        if lasers and not lidars and (is_named or not others_locate):
            lidars = lasers[:1]
            joints = [
                t
                for t in self._topics
                if _tells_joints(t) and t.name.lstrip("/") not in self._ignored
            ]
        self._leave_out(
            lasers, "a 2D LiDAR is used only as the only LiDAR; lidar.topic can name it", but=lidars
        )
        return lidars, joints

    def imus(
        self, lidars: Sequence[Topic], is_open_loop: bool
    ) -> tuple[Topic | None, Topic | None, tuple[Topic, ...]]:
        """The IMU, its accelerometer's topic if that is apart, and the others.

        A whole IMU comes before a half, and among equals the one whose name is most like the first LiDAR's.
        """
        beside, settings = lidars[0].name if lidars else "", self._settings.imu

        def rank(topic: Topic) -> tuple[Any, ...]:
            likeness = SequenceMatcher(None, topic.name, beside).find_longest_match().size
            halves = bool(_ACCEL.search(topic.name)), bool(_GYRO.search(topic.name))
            return halves, topic not in self._preferred, self._rank("imu", topic), -likeness

        every = sorted(
            (t for t in self._topics if t.type == IMU and t.name.lstrip("/") not in self._ignored),
            key=rank,
        )
        if is_open_loop or settings.topic.lstrip("/") == "none":
            self._leave_out(
                every, "the open-loop SLAM uses no IMU" if is_open_loop else "imu.topic is none"
            )
            return None, None, tuple(every)
        if not (found := sorted(self._usable("imu", lambda topic: topic.type == IMU), key=rank)):
            return None, None, ()
        imu, accel = found[0], self._accelerometer_of(found[0], every)
        self._leave_out(found, "one imu topic is used; imu.topic picks it", but=[imu])
        if accel:
            self.left_out.pop(accel.name, None)
        return imu, accel, tuple(topic for topic in every if topic not in (imu, accel))

    def _accelerometer_of(self, gyro: Topic, imus: Sequence[Topic]) -> Topic | None:
        """The one that is named, or whose name is the gyro's but for that word."""
        others = [topic for topic in imus if topic != gyro]
        if named := self._settings.imu.accel_topic.lstrip("/"):
            found = [topic for topic in others if topic.name.lstrip("/") == named]
            if not found:
                self.missing.append(f"imu.accel_topic names /{named}")
        else:
            found = [
                t
                for t in others
                if _ACCEL.sub("*", t.name) == _GYRO.sub("*", gyro.name) != gyro.name
            ]
        return next(iter(found), None)

    def cameras(self, is_calibrated: bool) -> list[Topic]:
        settings = self._settings.camera
        features = self._usable("features", lambda topic: topic.type == FEATURES)
        features.sort(key=partial(self._rank, "features"))
        images = sorted(self._usable("images", is_image), key=partial(self._rank, "images"))
        if not is_calibrated:
            self._leave_out(
                features + images,
                "a camera needs its lens and its mount on the IMU, from --calibration",
            )
            return []
        wants_images = settings.topic or (settings.target and not settings.landmarks)
        chosen = (images or features) if wants_images else (features or images)
        self._leave_out(features + images, "images or features are used, not both", but=chosen)
        return chosen

    def gnss(self, others_locate: bool) -> Topic | None:
        """It moves the world's frame, so beside other sensors it must be asked for."""
        found = self._usable("gnss", lambda topic: topic.type == NAV_SAT_FIX)
        if others_locate and not self._settings.gnss.topic:
            self._leave_out(
                found, "set gnss.topic=auto to use it, in a world of east, north and up"
            )
            return None
        self._leave_out(found[1:], "one GNSS topic is used; gnss.topic picks it")
        return next(iter(found), None)

    def odometry(self) -> Topic | None:
        found = self._usable("odometry", lambda topic: topic.type == ODOMETRY)
        is_named = bool(self._settings.odometry.topic)
        chosen = [topic for topic in found if is_named or _looks_like_dead_reckoning(topic.name)][
            :1
        ]
        self._leave_out(
            found,
            "it may be truth or another program's result; odometry.topic can name it",
            but=chosen,
        )
        return next(iter(chosen), None)

    def _named(self, kind: str) -> list[str]:
        names = names_in(attrgetter(TOPIC_KEYS[kind])(self._settings))
        return [] if kind == "gnss" and names == ["auto"] else names

    def _usable(self, kind: str, fits: Callable[[Topic], bool]) -> list[Topic]:
        if kind not in self._kinds:
            return []
        found, key, named = [], TOPIC_KEYS[kind], self._named(kind)
        for topic in filter(fits, self._topics):
            if (name := topic.name.removeprefix("/")) in self._ignored:
                self.left_out[topic.name] = "ignored"
            elif named and name not in named:
                self.left_out[topic.name] = f"{key} chooses another"
            else:
                found.append(topic)
        absent = set(named) - set(self._ignored) - {topic.name.removeprefix("/") for topic in found}
        self.missing.extend(f"{key} names /{name}" for name in sorted(absent))
        return found

    def _rank(self, kind: str, topic: Topic) -> int:
        order = self._named(kind) + self._favoured
        places = (i for i, name in enumerate(order) if f"/{topic.name}".endswith(f"/{name}"))
        return next(places, len(order))

    def _leave_out(self, topics: Iterable[Topic], reason: str, but: Collection[Topic] = ()) -> None:
        self.left_out |= {topic.name: reason for topic in topics if topic not in but}


def _tells_joints(topic: Topic) -> bool:
    return topic.type == JOINT_STATE or (
        topic.type == TF_MESSAGE and not topic.name.endswith("static")
    )


def _looks_like_dead_reckoning(name: str) -> bool:
    words = set(re.split(r"[\W_]+", name.lower()))
    if words & _TRUTH_OR_SLAM or _looks_derived(name.replace("camera", "")):
        return False
    return bool(words & _DEAD_RECKONING)


def _looks_derived(name: str) -> bool:
    """A map, another program's output or a depth camera's cloud is seldom the LiDAR that is meant."""
    return any(word in name.lower() for word in _DERIVED)
