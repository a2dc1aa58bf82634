"""Message classes by name, and subscriptions that are drained in batches."""

import importlib
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.qos import QoSProfile

from gptr_ros.messages.serialization import Headerless, Topic


def message_class(name: str) -> Any:
    """None where its package is not installed."""
    package, _, kind = name.rpartition("/")
    try:
        return getattr(importlib.import_module(package.replace("/", ".")), kind)
    except (ImportError, AttributeError, ValueError):
        return None


class _NeverReady(CallbackGroup):
    def can_execute(self, entity: object) -> bool:
        return False


class Inlet:
    """A subscription that the executor leaves alone.

    Waking the executor costs about 0.7 ms a message, which is most of a core at 1 kHz. Taking raw
    bytes straight from the middleware's queue costs a few hundredths of that.
    """

    def __init__(self, node: Any, topic: Topic, qos: QoSProfile) -> None:
        self.topic, self.qos, self.lost = topic, qos, 0
        self._sequence: int | None = None
        self._group, self._clock = _NeverReady(), node.get_clock()
        self._lacks_header = "header" not in message_class(topic.type).get_fields_and_field_types()
        self.subscription = node.create_subscription(
            message_class(topic.type),
            topic.name,
            lambda _: None,
            qos,
            callback_group=self._group,
            raw=True,
        )

    def drain(self) -> list[bytes]:
        raws, subscription = [], self.subscription
        with subscription.handle:
            while taken := subscription.handle.take_message(subscription.msg_type, True):
                raws.append(taken[0])
                sequence = taken[1].get("publication_sequence_number")
                if sequence and self._sequence and subscription.get_publisher_count() == 1:
                    self.lost += max(sequence - self._sequence - 1, 0)
                self._sequence = sequence
        if raws and self._lacks_header:
            return [Headerless.at(self._clock.now().nanoseconds, raw) for raw in raws]
        return raws
