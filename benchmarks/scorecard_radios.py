"""Later starts of the recordings whose anchors lie in one plane."""

import heapq
from operator import itemgetter
from pathlib import Path

from gptr_ros.arrays import NS_PER_S
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.io.recordings.recording import Recording


def without_start(bag: Path, copy: Path, seconds: float) -> Path:
    if not copy.exists():
        with Recording([bag]) as recording:
            streams = [
                [(time_ns, topic, raw) for time_ns, raw in recording.messages(name)]
                for name, topic in recording.topics.items()
            ]
        messages = list(heapq.merge(*streams, key=itemgetter(0)))
        start_ns = messages[0][0] + seconds * NS_PER_S
        write_bag(copy, (message for message in messages if message[0] >= start_ns))
    return copy
