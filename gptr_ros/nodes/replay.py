"""Play any input of the command line into ROS 2, with no conversion step and no vendor's package."""

import heapq
import itertools
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.utilities import remove_ros_args
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import InputError, MessageError
from gptr_ros.io.files.settings import load_settings
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.io.relay import Relay, relay_for
from gptr_ros.messages.serialization import Composer, read_header
from gptr_ros.messages.types import IMU
from gptr_ros.nodes.backlog import Listeners
from gptr_ros.nodes.parameters import declare
from gptr_ros.nodes.subscriptions import message_class
from gptr_ros.rig.settings import NotNegative, Positive, Section

log = logging.getLogger(__name__)

_CLOCK_PERIOD = 0.008
_OTHER_CLOCK_NS = 2 * NS_PER_S  # between a message's stamp and its recording
_LONGEST_STEP = 0.1  # seconds that the clock makes up for at once, after a slow read
_GLOBAL = ("/tf", "/tf_static")
_NEVER = ("/clock", "/rosout", "/rosout_agg", "/parameter_events")


class ReplaySettings(Section):
    bag: str = ""
    """What to play: bags or folders of scans, between commas. They may also be the node's arguments."""
    config: str = ""
    """The estimator's preset or settings file, for the fields of a vendor's UWB message."""
    rate: Positive = 1.0
    """Speed, as a multiple of real time."""
    start: NotNegative = 0.0
    """Seconds to skip at the beginning."""
    paused: bool = False
    """Wait for ~/resume before playing."""
    loop: bool = False
    """Begin again at the end."""
    clock: bool = True
    """Publish /clock."""
    wait: bool = False
    """Play only once a sensor's topic has a subscriber."""
    keep_step: bool = True
    """Slow down rather than leave an estimator or a tracker behind."""
    best_effort: bool = False
    """Publish with best-effort reliability, as some drivers do."""
    ignore: str = ""
    """Topics to leave out, between commas."""


def _declare_settings(node: Any) -> ReplaySettings:
    fields = ReplaySettings.model_fields
    values = {
        name: declare(node, name, field.default, field.description or "")
        for name, field in fields.items()
    }
    try:
        return ReplaySettings.model_validate(
            {k: ",".join(v) if isinstance(v, list) else v for k, v in values.items()}
        )
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"The parameter {first['loc'][0]} cannot be {first['input']!r}: {first['msg']}."
        ) from error


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


class _Playhead:
    """How far into the recording playback may be by now."""

    def __init__(self, start_ns: int, ahead_ns: int) -> None:
        self.start_ns, self.now_ns, self.ahead_ns = start_ns, start_ns, ahead_ns
        self._wall, self._next_tick = time.monotonic(), 0.0

    def advance(self, rate: float) -> None:
        before, self._wall = self._wall, time.monotonic()
        self.now_ns += round((self._wall - before) * rate * NS_PER_S)

    def ticks(self) -> bool:
        if is_due := self._wall >= self._next_tick:
            self._next_tick = self._wall + _CLOCK_PERIOD
        return is_due


class Replay:
    def __init__(self, node: Any) -> None:
        self._node, self._settings = node, _declare_settings(node)
        self._paths = [
            Path(name).expanduser()
            for name in _split(self._settings.bag) + remove_ros_args(sys.argv)[1:]
        ]
        if not self._paths:
            raise InputError(
                "Nothing to play. Name a bag: replay_node BAG, or --ros-args -p bag:=BAG."
            )
        self._paused, self._composer = self._settings.paused, Composer("cdr")
        self._clock = node.create_publisher(Clock, "/clock", 10) if self._settings.clock else None
        self._listeners = Listeners(node) if self._settings.keep_step else None
        self._outlets: dict[str, tuple[Relay, Any]] = {}
        node.create_service(Trigger, "~/pause", lambda _, response: self._pause(True, response))
        node.create_service(Trigger, "~/resume", lambda _, response: self._pause(False, response))

    def loops(self) -> list[Callable[[threading.Event], None]]:
        return [self._run]

    def close(self) -> None:
        pass

    def _pause(self, paused: bool, response: Any) -> Any:
        self._paused, response.success = paused, True
        return response

    def _run(self, stop: threading.Event) -> None:
        with Recording(self._paths) as recording:
            self._advertise(recording)
            sensors = [publisher for relay, publisher in self._outlets.values() if relay.is_sensor]
            sensors = sensors or [publisher for _, publisher in self._outlets.values()]
            while self._settings.wait and not any(p.get_subscription_count() for p in sensors):
                if stop.wait(0.05):
                    return
            cameras = [p for relay, p in self._outlets.values() if relay.type.endswith("Image")]
            for _ in range(
                100 * (self._settings.wait and bool(cameras))
            ):  # for a tracker, if there is one
                if any(p.get_subscription_count() for p in cameras) or stop.wait(0.05):
                    break
            stop.wait(1.0)  # for subscribers to find the other topics
            log.info(
                "Playing %s%s.",
                ", ".join(self._outlets),
                ", paused until ~/resume" if self._paused else "",
            )
            self._play(recording, stop)
            while self._settings.loop and not stop.is_set():
                self._play(recording, stop)
        if not stop.is_set():
            for _, publisher in self._outlets.values():
                publisher.wait_for_all_acked(Duration(seconds=1))
            log.info("Played to the end.")

    def _advertise(self, recording: Recording) -> None:
        ignored = {"/" + name.lstrip("/") for name in (*_split(self._settings.ignore), *_NEVER)}
        uwb = load_settings(self._settings.config or None).uwb
        for topic in recording.topics.values():
            name = "/" + topic.name.lstrip("/")
            if name in ignored or not topic.count_hint:
                continue
            relay = relay_for(topic, lambda kind: message_class(kind) is not None, uwb)
            if relay is None:
                log.warning("Left out %s: %s is not installed.", name, topic.type)
                continue
            if relay.type != topic.type:
                log.info("%s goes out as %s.", name, relay.type)
            qos = QoSProfile(
                depth=30 if relay.type.endswith(("PointCloud2", "CustomMsg", "Image")) else 2000
            )
            if name == "/tf_static":
                qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
            elif self._settings.best_effort and relay.is_sensor:
                qos.reliability = ReliabilityPolicy.BEST_EFFORT
            relative = name if name in _GLOBAL else name.lstrip("/")
            self._outlets[topic.name] = (
                relay,
                self._node.create_publisher(message_class(relay.type), relative, qos),
            )
        if not self._outlets:
            raise InputError(
                "No topic of the input can be published here. Source the workspace that has its types."
            )

    def _play(self, recording: Recording, stop: threading.Event) -> None:
        def named(name: str) -> Iterator[tuple[int, str, bytes]]:
            messages = recording.messages(name, partial(self._is_heard, name))
            return ((time_ns, name, raw) for time_ns, raw in messages)

        playhead, time_ns = None, 0
        for time_ns, name, raw in heapq.merge(*map(named, self._outlets), key=itemgetter(0)):
            if playhead is None:
                start_ns = time_ns + round(self._settings.start * NS_PER_S)
                playhead = _Playhead(start_ns, self._stamps_ahead_ns(recording))
            is_latched = name.endswith("tf_static")
            if time_ns < start_ns and not is_latched:
                continue
            relay, publisher = self._outlets[name]
            try:
                messages = relay.convert(raw) if raw and self._is_heard(name) else []
            except MessageError as error:
                log.warning("Skipped a message on %s: %s.", name, error)
                continue
            if not self._wait_for(time_ns, playhead, stop):
                return
            for message in messages:
                publisher.publish(message)
        if playhead is None or time_ns < start_ns:
            raise InputError(
                f"The input is shorter than start, {self._settings.start} s. Lower that."
            )

    def _is_heard(self, name: str) -> bool:
        return name.endswith("tf_static") or bool(self._outlets[name][1].get_subscription_count())

    def _wait_for(self, time_ns: int, playhead: _Playhead, stop: threading.Event) -> bool:
        """The clock never passes a message that has not gone out. False if the node is to stop."""
        while not stop.is_set():
            is_held = self._paused or bool(self._listeners and self._listeners.are_behind)
            playhead.advance(0.0 if is_held else self._settings.rate)
            if self._clock and playhead.ticks():
                stamp = self._composer.time(
                    min(playhead.now_ns, max(time_ns, playhead.start_ns)) + playhead.ahead_ns
                )
                self._clock.publish(
                    self._composer.serialize(self._composer.make("rosgraph_msgs/Clock", stamp))
                )
            if playhead.now_ns >= time_ns and not is_held:
                playhead.now_ns = min(
                    playhead.now_ns,
                    max(time_ns, playhead.start_ns)
                    + round(_LONGEST_STEP * self._settings.rate * NS_PER_S),
                )
                return True
            seconds = (time_ns - playhead.now_ns) / NS_PER_S / self._settings.rate
            time.sleep(min(max(seconds, 0.001), _CLOCK_PERIOD / 2))
        return False

    def _stamps_ahead_ns(self, recording: Recording) -> int:
        """Where a bag was recorded by another clock than its sensors', /clock follows theirs."""
        sensors = [
            recording.topics[name] for name, (relay, _) in self._outlets.items() if relay.is_sensor
        ]
        for topic in sorted(sensors, key=lambda topic: topic.type == IMU)[:1]:
            for time_ns, raw in itertools.islice(recording.messages(topic.name), 1):
                with suppress(MessageError):
                    stamp_ns = read_header(raw, topic.encoding).stamp_ns
                    return (
                        stamp_ns - time_ns
                        if stamp_ns and abs(stamp_ns - time_ns) > _OTHER_CLOCK_NS
                        else 0
                    )
        return 0
