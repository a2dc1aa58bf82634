"""TF, through tf2_ros where it is installed, else as bare tf2_msgs, else not at all."""

import logging
from collections.abc import Sequence
from typing import Any

import yaml
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message
from rclpy.time import Time

from gptr_ros.arrays import Floats
from gptr_ros.messages.serialization import Composer
from gptr_ros.messages.tf import TF_MESSAGE, FrameTree, Link, encode_transforms, transform_of
from gptr_ros.nodes.subscriptions import message_class

log = logging.getLogger(__name__)


class NoTf:
    """Knows no frame and tells nobody. The other two fill this in."""

    _claimed: frozenset[str] = frozenset()

    def claim(self, frame: str) -> bool:
        """Whether we may give this frame a parent: nobody else has."""
        if frame not in self.parents():
            self._claimed |= {frame}
        return frame in self._claimed

    def lookup(self, a: str, b: str) -> Floats | None:
        """a_T_b, if it is known."""
        return None

    def parents(self) -> dict[str, str]:
        """Each known frame's parent."""
        return {}

    def broadcast(self, stamp_ns: int, links: Sequence[Link]) -> None:
        pass

    def fix(self, link: Link) -> bool:
        """Latch a static transform, in place of our last to that child. False if there is no TF."""
        return False

    def stop_listening(self) -> None:
        """Mounts are read once. Hearing our own broadcasts ever after would only cost time."""


class _WithTf(NoTf):
    def __init__(self, node: Any) -> None:
        self._node, self._composer = node, Composer("cdr")
        self._fixed: dict[str, Link] = {}
        self._fixed_publisher: Any = None

    def fix(self, link: Link) -> bool:
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._fixed_publisher = self._fixed_publisher or self._node.create_publisher(
            message_class(TF_MESSAGE), "/tf_static", latched
        )
        self._fixed[link[1]] = link
        self._fixed_publisher.publish(
            encode_transforms(0, [*self._fixed.values()], Composer("cdr"))
        )
        return True


class _BareTf(_WithTf):
    def __init__(self, node: Any, message: Any) -> None:
        super().__init__(node)
        self._tree = FrameTree()
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._static = node.create_subscription(message, "/tf_static", self._tree.add, latched)
        self._dynamic = node.create_subscription(message, "/tf", self._tree.add, 100)
        self._publisher = node.create_publisher(message, "/tf", 100)

    def lookup(self, a: str, b: str) -> Floats | None:
        return self._tree.lookup(a, b)

    def parents(self) -> dict[str, str]:
        return self._tree.parents()

    def broadcast(self, stamp_ns: int, links: Sequence[Link]) -> None:
        self._publisher.publish(encode_transforms(stamp_ns, links, self._composer))

    def stop_listening(self) -> None:
        self._node.destroy_subscription(self._dynamic)


class _Tf2Ros(_WithTf):
    def __init__(self, node: Any, message: Any, tf2_ros: Any) -> None:
        super().__init__(node)
        self._message = message
        self._buffer, self._error = tf2_ros.Buffer(), tf2_ros.TransformException
        self._listener = tf2_ros.TransformListener(self._buffer, node)
        self._broadcaster = tf2_ros.TransformBroadcaster(node)

    def lookup(self, a: str, b: str) -> Floats | None:
        try:
            return transform_of(self._buffer.lookup_transform(a, b, Time()))
        except self._error:
            return None

    def parents(self) -> dict[str, str]:
        known = yaml.load(self._buffer.all_frames_as_yaml(), yaml.BaseLoader) or {}
        return {frame: facts["parent"] for frame, facts in known.items()}

    def broadcast(self, stamp_ns: int, links: Sequence[Link]) -> None:
        message = deserialize_message(
            encode_transforms(stamp_ns, links, self._composer), self._message
        )
        self._broadcaster.sendTransform(message.transforms)

    def stop_listening(self) -> None:
        self._node.destroy_subscription(self._listener.tf_sub)


def connect(node: Any) -> NoTf:
    message = message_class(TF_MESSAGE)
    if message is None:
        log.warning("TF is off, because tf2_msgs is not installed. Everything else runs as usual.")
        return NoTf()
    try:
        import tf2_ros
    except ImportError:
        return _BareTf(node, message)
    return _Tf2Ros(node, message, tf2_ros)
