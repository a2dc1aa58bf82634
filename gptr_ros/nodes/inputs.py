"""Find the sensors' topics whenever they appear, listen to those that might serve, and keep the chosen."""

import logging
import time
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from gptr_ros.io.recordings.rewind import Arrival
from gptr_ros.messages.clouds import is_cloud
from gptr_ros.messages.images import is_image
from gptr_ros.messages.serialization import Topic, installed_decoders
from gptr_ros.messages.tf import TF_MESSAGE
from gptr_ros.nodes.audition import Audition
from gptr_ros.nodes.subscriptions import Inlet, message_class
from gptr_ros.rig.calibration import Calibration
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.rig.selection import SILENT, Selection, select_topics

log = logging.getLogger(__name__)

_WITH_OWN_NODES = "lidar", "uwb", "camera"
_OF_JOINTS = TF_MESSAGE, "sensor_msgs/msg/JointState"
_CLOUD_DEPTH, _DEPTH = 30, 5000
_SILENCE = 2.0  # seconds without a message, after which a tracker has worked off its images
_LONGEST_LAG = 30.0  # seconds for which it may go on after they have ended


class Inputs:
    def __init__(
        self,
        node: Any,
        settings: BaseSettings,
        kind: str | None,
        calibration: Calibration,
        takes_images: bool = False,
        parents: Callable[[], dict[str, str]] = dict,
    ) -> None:
        """For a node of one `kind`, or of all. One that `takes_images` takes nothing else, and any other takes none."""
        self._node, self._calibration, self._takes_images = node, calibration, takes_images
        self.inlets: dict[str, Inlet] = {}
        self.selection, self._said = Selection(), set[str]()
        self._audition, self._due = Audition(parents), list[Arrival]()
        self._sources: set[Topic] = set()  # those in use, and the images that a tracker may use
        self._located_at = self._ended_at = -float("inf")
        self._settings, self._named = settings, set[str]()
        for each in settings.kinds.values():
            for remappable, key in each.topic_keys().items():
                self._resolve(key, remappable)
        self.kinds = [name for name in settings.kinds if kind in (None, name) or self._aids(name)]

    def _aids(self, kind: str) -> bool:
        """Whether a node of another kind takes this one too."""
        if not self._settings.kinds[kind].locates:
            return True
        return kind not in _WITH_OWN_NODES and bool(getattr(self._settings, kind).topic)

    def _resolve(self, key: str, remappable: str) -> None:
        """Make the names in a setting absolute. Where it has none, a remapping may name the topic."""
        resolve, given = self._node.resolve_topic_name, attrgetter(key)(self._settings)
        is_remapped = resolve(remappable) != resolve(remappable, only_expand=True)
        if given not in ("auto", "none") and (given or is_remapped):
            names = [resolve(name.strip()) for name in (given or remappable).split(",")]
            self._named.update(names)
            self._settings = self._settings.with_value(key, ",".join(names))

    def drain(self) -> list[Arrival]:
        """The chosen topics' messages. Those that came before the choice are among them."""
        arrivals, self._due, chosen = self._due, [], self.selection.topics
        locating = self._locating()
        for inlet in self.inlets.values():
            if raws := inlet.drain():
                self._audition.hear(inlet.topic, raws, keep=inlet.topic not in chosen)
                if inlet.topic in chosen:
                    arrivals += [(inlet.topic, raw) for raw in raws]
                if inlet.topic in locating:
                    self._located_at = time.monotonic()
        return arrivals

    @property
    def has_news(self) -> bool:
        """Whether `discover` should not wait for its turn."""
        return self._audition.has_news

    @property
    def have_gone(self) -> bool:
        """Whether no sensor that locates has a publisher any more.

        A tracker outlives the bag that feeds it, so silence counts too where some topic has just ended.
        """
        is_silent = time.monotonic() - self._located_at > _SILENCE
        if is_silent and abs(self._located_at - self._ended_at) < _LONGEST_LAG:
            return True
        return not any(self._node.count_publishers(topic.name) for topic in self._locating())

    def _locating(self) -> list[Topic]:
        return [t for t in self.selection.locating(self._settings) if t.type not in _OF_JOINTS]

    def follow(self, selection: Selection, settings: BaseSettings) -> None:
        """The pipeline's checks have changed which IMU it uses."""
        self.selection = self.selection.with_topics("imu", selection.of("imu"))
        self._settings = self._settings.changed(
            "imu", topic=settings.imu.topic, accel_topic=settings.imu.accel_topic
        )
        self._settings = self._settings.changed("rig", prefer=settings.rig.prefer)

    def discover(self) -> None:
        """A topic whose better rival has only just appeared waits for that one's first message."""
        published = self._offered()
        if self._sources - set(published):
            self._ended_at = time.monotonic()
        self._sources = {t for t in published if is_image(t) or t in self.selection.topics}
        offered = [topic for topic in published if is_image(topic) == self._takes_images]
        self._audition.begin([*offered, *self.selection.topics])  # a driver may only be restarting
        found, hoped = self._select(offered, hoping=False), self._select(offered, hoping=True)
        wanted = [*hoped.topics, *found.topics, *self._audition.undecided]
        for topic in dict.fromkeys(wanted):
            if message_class(topic.type) is not None:
                self._subscribe(topic, is_likely=topic in hoped.topics or topic in found.topics)
                continue
            self._say(
                logging.ERROR,
                f"Cannot read {topic.name}: {topic.type} is not installed. Source its workspace.",
            )
            if topic in found.topics:
                return
        if all(
            topics in (self.selection.of(kind), hoped.of(kind)[: len(topics)])
            for kind, topics in found.by_kind.items()
        ):
            self._adopt(found, hoped)
        for name in self.inlets.keys() - {t.name for t in (*wanted, *self.selection.topics)}:
            self._unsubscribe(name)

    def _select(self, offered: list[Topic], hoping: bool) -> Selection:
        self._audition.is_hoping = hoping
        return select_topics(
            offered,
            self._settings,
            self._calibration,
            self._settings.node.ignore.split(","),
            kinds=self.kinds,
            preferred=self.selection.topics,
            witness=self._audition,
        )

    def _adopt(self, found: Selection, hoped: Selection) -> None:
        before, self.selection = self.selection, found.filled_from(self.selection)
        for name, reason in found.left_out.items():
            if reason != SILENT or hoped.left_out.get(name) == SILENT:
                self._say(logging.INFO, f"Left out {name}: {reason}.")
        if self.selection.topics != before.topics:
            log.info("Chose %s.", ", ".join(t.name for t in self.selection.topics) or "no topic")
        self._due = [arrival for arrival in self._due if arrival[0] in self.selection.topics]
        # An estimate starts on the sensors that it has heard, so those that only aid it come first.
        locating = self._locating()
        self._due += self._audition.release([t for t in self.selection.topics if t not in locating])
        self._due += self._audition.release(locating)

    def _offered(self) -> list[Topic]:
        """Topics with a publisher. In a namespace, other robots' topics are not ours to take."""
        node, prefix = self._node, self._node.get_namespace().rstrip("/") + "/"
        return [
            Topic(name, types[0])
            for name, types in node.get_topic_names_and_types()
            if (
                name in self._named
                or name == "/tf"
                or (name.startswith(prefix) and "/gptr/" not in name)
            )
            and node.count_publishers(name) > sum(p.topic_name == name for p in node.publishers)
        ]

    def _subscribe(self, topic: Topic, is_likely: bool) -> None:
        offers = [
            info.qos_profile.reliability
            for info in self._node.get_publishers_info_by_topic(topic.name)
        ]
        reliable = ReliabilityPolicy.BEST_EFFORT not in offers
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        known = self.inlets.get(topic.name)
        if not offers or (known and (known.topic, known.qos.reliability) == (topic, reliability)):
            return
        if known:
            self._unsubscribe(topic.name)
        installed_decoders[topic.type] = partial(
            deserialize_message, message_type=message_class(topic.type)
        )
        is_large = is_cloud(topic.type) or is_image(topic)
        qos = QoSProfile(depth=_CLOUD_DEPTH if is_large else _DEPTH, reliability=reliability)
        self.inlets = self.inlets | {topic.name: Inlet(self._node, topic, qos)}
        log.info(
            "%s %s (%s, %s).",
            "Subscribed to" if is_likely else "Sampling",
            topic.name,
            topic.type,
            "reliable" if reliable else "best effort",
        )

    def _unsubscribe(self, name: str) -> None:
        self._node.destroy_subscription(self.inlets[name].subscription)
        self.inlets = {other: inlet for other, inlet in self.inlets.items() if other != name}

    def _say(self, level: int, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            log.log(level, "%s", text)
