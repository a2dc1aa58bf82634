"""What others broadcast on /tf: the robot's own odometry, and any rival for a transform of ours."""

import logging
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rclpy.qos import QoSProfile

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import MessageError
from gptr_ros.messages import serialization
from gptr_ros.messages.tf import TF_MESSAGE, Link, transform_of
from gptr_ros.nodes.subscriptions import Inlet, message_class

log = logging.getLogger(__name__)

_TOPIC = serialization.Topic("/tf", TF_MESSAGE)
_FRESH_NS = NS_PER_S // 2  # a stamp of the robot's odometry is of use this far from the estimate's
_SAMPLED = 7  # every so many messages is looked at for a rival, since most are our own


class OtherTf:
    def __init__(self, node: Any) -> None:
        self._inlet = (
            Inlet(node, _TOPIC, QoSProfile(depth=200)) if message_class(TF_MESSAGE) else None
        )
        self._sent: dict[str, deque[int]] = {}
        self._odometry: deque[tuple[int, str, Floats]] = deque(maxlen=200)
        self._rivalled, self._count = set[str](), 0

    def note_ours(self, stamp_ns: int, links: Sequence[Link]) -> None:
        for _, child, _ in links:
            self._sent.setdefault(child, deque(maxlen=2000)).append(stamp_ns)

    def listen(self, robots_odom: str) -> None:
        """`robots_odom` is the frame whose child is to be followed, if any."""
        for raw in self._inlet.drain() if self._inlet else ():
            self._count += 1
            if self._count % _SAMPLED == 0 or (robots_odom and robots_odom.encode() in raw):
                with suppress(MessageError):
                    for item in serialization.deserialize(raw, _TOPIC).transforms:
                        self._hear(item, robots_odom)

    def odometry_before(self, stamp_ns: int) -> tuple[int, str, Floats] | None:
        """The robot's newest odom_T_child up to this time, with its stamp and that child."""
        return next(
            (each for each in reversed(self._odometry) if 0 <= stamp_ns - each[0] < _FRESH_NS), None
        )

    def _hear(self, item: Any, robots_odom: str) -> None:
        parent, child = item.header.frame_id.lstrip("/"), item.child_frame_id.lstrip("/")
        stamp_ns = serialization.stamp_of(item)
        if parent == robots_odom and (pose := transform_of(item)) is not None:
            self._odometry.append((stamp_ns, child, pose))
        if child in self._sent.keys() - self._rivalled and stamp_ns not in self._sent[child]:
            self._rivalled.add(child)
            log.warning(
                "Something else broadcasts %s → %s too, so TF jumps between the two. "
                "Stop that, or set node.only_map_to_odom to true or node.publish_tf to false.",
                parent,
                child,
            )
