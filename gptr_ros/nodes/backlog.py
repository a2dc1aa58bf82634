"""How far behind a node is. A replay listens, and slows down rather than leave it further behind."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType  # type: ignore[attr-defined]  # Humble has it only here
from std_msgs.msg import Float32

_TOPIC = "gptr/backlog"
_PERIOD = 0.05  # seconds
_BEHIND = 0.15  # seconds of waiting; an update and a half
_STALE = 1.0  # seconds after which a report no longer counts: its node may have died


def steady_timer(node: Any, period: float, callback: Callable[[], None]) -> None:
    """Simulated time may not have begun, or may stand still."""
    node.create_timer(period, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def report_backlog(node: Any, seconds: Callable[[], float]) -> None:
    """`seconds` tells how long the oldest input has been waiting. It is published only when that is long, or was."""
    publisher, was_behind = node.create_publisher(Float32, _TOPIC, 10), False

    def publish() -> None:
        nonlocal was_behind
        if (waited := seconds()) > _BEHIND or was_behind:
            publisher.publish(Float32(data=float(waited)))
        was_behind = waited > _BEHIND

    steady_timer(node, _PERIOD, publish)


class Listeners:
    """The nodes that a replay feeds. One that is behind keeps saying so."""

    def __init__(self, node: Any) -> None:
        self._behind_until = 0.0
        node.create_subscription(Float32, _TOPIC, self._hear, 10)

    @property
    def are_behind(self) -> bool:
        return time.monotonic() < self._behind_until

    def _hear(self, message: Any) -> None:
        self._behind_until = time.monotonic() + _STALE if message.data > _BEHIND else 0.0
