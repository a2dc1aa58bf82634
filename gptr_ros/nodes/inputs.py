"""Find the sensors' topics by type, whenever they appear, and subscribe with matching QoS."""

import logging
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from gptr_ros.estimation.settings import Settings
from gptr_ros.io.recordings.rewind import Arrival
from gptr_ros.messages.clouds import is_cloud
from gptr_ros.messages.images import is_image
from gptr_ros.messages.serialization import Topic, installed_decoders
from gptr_ros.nodes.subscriptions import Inlet, message_class
from gptr_ros.pipeline.rig.selection import TOPIC_KEYS, Selection, select_topics
from gptr_ros.rig.calibration import Calibration

log = logging.getLogger(__name__)

_REMAPPABLE = {
    "lidar": "points",
    "images": "image",
}  # remapping this, or else the kind's name, picks its topic
_CLOUD_DEPTH, _DEPTH = 30, 5000


class Inputs:
    def __init__(
        self, node: Any, settings: Settings, kinds: Collection[str], calibration: Calibration
    ) -> None:
        self._calibration = calibration
        if settings.gnss.topic and "imu" in kinds:
            kinds = {*kinds, "gnss"}
        self._node, self._kinds, self._said = node, kinds, set[str]()
        self.inlets: dict[str, Inlet] = {}
        self.selection = Selection()
        self._settings, self._named = settings, set[str]()
        for kind in kinds:
            (section, key), plain = TOPIC_KEYS[kind].split("."), _REMAPPABLE.get(kind, kind)
            given = getattr(getattr(settings, section), key)
            if given == "auto":
                continue
            if given or node.resolve_topic_name(plain) != node.resolve_topic_name(
                plain, only_expand=True
            ):
                names = [
                    node.resolve_topic_name(name.strip()) for name in (given or plain).split(",")
                ]
                self._named.update(names)
                self._settings = self._settings.changed(section, **{key: ",".join(names)})

    def drain(self) -> list[Arrival]:
        return [(inlet.topic, raw) for inlet in self.inlets.values() for raw in inlet.drain()]

    @property
    def have_gone(self) -> bool:
        """Whether no sensor that locates has a publisher any more."""
        names = (
            t.name
            for t in (
                *self.selection.lidars,
                *self.selection.uwb,
                *self.selection.cameras,
                self.selection.gnss,
            )
            if t
        )
        counts = [self._node.count_publishers(name) for name in names]
        return not any(counts)

    def follow(self, selection: Selection, settings: Settings) -> None:
        """The pipeline's checks have changed which IMU it uses."""
        self.selection = replace(self.selection, imu=selection.imu, accel=selection.accel)
        self._settings = self._settings.changed(
            "imu", topic=settings.imu.topic, accel_topic=settings.imu.accel_topic
        )
        self._settings = self._settings.changed("rig", prefer=settings.rig.prefer)

    def discover(self) -> None:
        """An IMU in use stays in use for as long as it has a publisher."""
        offered = self._offered()
        selection = select_topics(
            offered,
            self._settings,
            self._calibration,
            self._settings.node.ignore.split(","),
            kinds=self._kinds,
            preferred=self.selection.topics,
        )
        for topic in selection.topics:
            if message_class(topic.type) is None:
                self._say(
                    logging.ERROR,
                    f"Cannot read {topic.name}: {topic.type} is not installed. Source its workspace.",
                )
                return
        for name, reason in selection.left_out.items():
            self._say(logging.INFO, f"Left out {name}: {reason}.")
        for topic in selection.topics:
            self._subscribe(topic, is_large=is_cloud(topic.type) or is_image(topic))
        self.selection = selection.filled_from(self.selection)
        for name in self.inlets.keys() - {topic.name for topic in self.selection.topics}:
            self._unsubscribe(name)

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

    def _subscribe(self, topic: Topic, is_large: bool) -> None:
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
        qos = QoSProfile(depth=_CLOUD_DEPTH if is_large else _DEPTH, reliability=reliability)
        self.inlets = self.inlets | {topic.name: Inlet(self._node, topic, qos)}
        log.info(
            "Subscribed to %s (%s, %s).",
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
