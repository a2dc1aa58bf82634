"""Seeded ways to spoil a recording. Each acts on the messages of the sensors that locate, or of the IMU."""

import heapq
import itertools
import zlib
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path

import numpy as np

from gptr_ros.arrays import Bools, Floats, Ints
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.clouds import decode_cloud, encode_cloud, is_cloud
from gptr_ros.messages.images import is_image
from gptr_ros.messages.odometry import ODOMETRY
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.tf import TF_MESSAGE
from gptr_ros.messages.types import IMU
from gptr_ros.sensors.lidar.streams.laser import LASER_SCAN
from gptr_ros.sensors.uwb.stream import TDOA

Keep = Callable[[Floats, np.random.Generator], Bools]  # from each message's share of the duration


def _index(shares: Floats) -> Ints:
    return np.arange(len(shares))


def _all(shares: Floats, _: np.random.Generator) -> Bools:
    return shares >= 0


SPOILS: dict[str, Keep] = {
    "early scans lost": lambda shares, _: ~np.isin(_index(shares), [1, 2]),
    "some lost": lambda shares, rng: rng.random(len(shares)) > 0.25,
    "a tenth lost at once": lambda shares, _: np.abs(shares - 0.5) > 0.05,
    "half rate": lambda shares, _: _index(shares) % 2 == 0,
    "third rate": lambda shares, _: _index(shares) % 3 == 0,
    "later start": lambda shares, _: shares > 0.3,
    "fewer points": _all,
    "it stops": lambda shares, _: shares < 0.6,
    "the IMU stops": lambda shares, _: shares < 0.5,
}


def spoiled_copy(source: Callable[[], Path], how: str, stem: Path) -> Path:
    with Recording([source()]) as recording:
        topics = [topic for topic in recording.topics.values() if topic.count_hint]
        path = stem.with_name(stem.name + (".bag" if topics[0].encoding == "ros1" else ".mcap"))
        if not path.exists():
            streams = [_messages(recording, topic, how) for topic in topics if _is_wanted(topic)]
            write_bag(path, heapq.merge(*streams, key=itemgetter(0)))
    return path


def _locates(topic: Topic) -> bool:
    return is_cloud(topic.type) or is_image(topic) or topic.type in (LASER_SCAN, TDOA)


def _is_wanted(topic: Topic) -> bool:
    return _locates(topic) or topic.type in (IMU, ODOMETRY, TF_MESSAGE)


def _messages(recording: Recording, topic: Topic, how: str) -> list[tuple[int, Topic, bytes]]:
    messages, rng = (
        list(recording.messages(topic.name)),
        np.random.default_rng(zlib.crc32(how.encode())),
    )
    times_ns = np.array([time_ns for time_ns, _ in messages])
    is_affected = topic.type == IMU if "IMU" in how else _locates(topic)
    if is_affected or (how == "later start" and topic.type != TF_MESSAGE):
        shares = (times_ns - times_ns[0]) / np.ptp(times_ns)
        messages = list(itertools.compress(messages, SPOILS[how](shares, rng)))
    if how == "fewer points" and is_cloud(topic.type):
        messages = [(time_ns, _a_tenth(raw, topic, rng)) for time_ns, raw in messages]
    written = topic if topic.type == TDOA else topic._replace(definition="")
    return [(time_ns, written, raw) for time_ns, raw in messages]


def _a_tenth(raw: bytes, topic: Topic, rng: np.random.Generator) -> bytes:
    cloud = decode_cloud(raw, topic)
    kept = cloud.records[rng.random(len(cloud.records)) < 0.1]
    return encode_cloud(cloud._replace(records=kept, rows=1), Composer(topic.encoding))
