"""ROS 1 bags, ROS 2 bags, and MCAP files of either, as topics of serialized messages."""

import functools
import heapq
import itertools
import os
import struct
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from operator import attrgetter
from pathlib import Path
from typing import Any, Protocol

from gptr_ros.io.wire import Encoding, Topic

Message = tuple[int, bytes]  # when it was recorded, and its bytes

_LENGTH = struct.Struct("<I").unpack_from
_MESSAGE_OP = b"\x04\0\0\0op=\x02"


class Source(Protocol):
    """One input. Several of its topics may be read at once, each at its own pace."""

    topics: list[Topic]

    def messages(self, topic: Topic) -> Iterator[Message]: ...


def _topics(connections: Iterable[Any], encoding: Encoding) -> list[Topic]:
    """One topic for all the connections that share a name and a type."""
    topics: dict[tuple[str, str], Topic] = {}
    for c in connections:
        known = topics.get(
            (c.topic, c.msgtype), Topic(c.topic, c.msgtype, encoding, 0, c.msgdef.data)
        )
        topics[c.topic, c.msgtype] = known._replace(count_hint=known.count_hint + c.msgcount)
    return list(topics.values())


def _connections(reader: Any, topic: Topic) -> list[Any]:
    return [c for c in reader.connections if (c.topic, c.msgtype) == (topic.name, topic.type)]


class Ros2Bag:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        from rosbags.rosbag2 import Reader

        self._reader = stack.enter_context(Reader(path))
        self.topics = _topics(self._reader.connections, "cdr")

    def messages(self, topic: Topic) -> Iterator[Message]:
        for _, time_ns, raw in self._reader.messages(_connections(self._reader, topic)):
            yield time_ns, bytes(raw)


class Ros1Bag:
    """rosbags reads the index. Messages are sliced from their chunks here, which is several times
    faster for small ones, while another core decompresses the next chunk.
    """

    def __init__(self, path: Path, stack: ExitStack) -> None:
        from rosbags.rosbag1 import Reader

        self._reader = stack.enter_context(Reader(path))
        self._file = stack.enter_context(path.open("rb"))
        pool = stack.enter_context(ThreadPoolExecutor(1))
        self._chunk = functools.lru_cache(maxsize=16)(
            lambda position: pool.submit(self._load, position)
        )
        self.topics = _topics(self._reader.connections, "ros1")

    def messages(self, topic: Topic) -> Iterator[Message]:
        entries = heapq.merge(
            *(self._reader.indexes[c.id] for c in _connections(self._reader, topic))
        )
        runs = (
            (position, list(run))
            for position, run in itertools.groupby(entries, attrgetter("chunk_pos"))
        )
        for (position, run), (following, _) in itertools.pairwise(
            itertools.chain(runs, [(None, [])])
        ):
            loading = self._chunk(position)
            if following is not None:
                self._chunk(following)
            chunk = loading.result()
            for time_ns, _, offset in run:
                while True:  # a connection's record may stand before its first message
                    data = offset + 8 + _LENGTH(chunk, offset)[0]
                    is_message = _MESSAGE_OP in chunk[offset:data]
                    offset = data + _LENGTH(chunk, data - 4)[0]
                    if is_message:
                        break
                yield time_ns, chunk[data:offset]

    def _load(self, position: int) -> bytes:
        chunk = self._reader.chunks[position]
        return chunk.decompressor(os.pread(self._file.fileno(), chunk.datasize, chunk.datapos))


class McapFile:
    """For the ROS 1 profile, which rosbags does not read."""

    def __init__(self, path: Path) -> None:
        from mcap.reader import make_reader

        self._path = path
        with path.open("rb") as file:
            summary = make_reader(file).get_summary()
        if summary is None:
            raise ValueError("it has no summary; `mcap recover` writes one")
        counts = summary.statistics.channel_message_counts if summary.statistics else {}
        topics = {}
        for channel in summary.channels.values():
            if schema := summary.schemas.get(channel.schema_id):
                kind = schema.name.replace("/", "/msg/")
                topics[channel.topic] = Topic(
                    channel.topic, kind, "ros1", counts.get(channel.id, 0), schema.data.decode()
                )
        self.topics = list(topics.values())

    @staticmethod
    def holds_ros1(path: Path) -> bool:
        from mcap.reader import make_reader

        with path.open("rb") as file:
            return make_reader(file).get_header().profile == "ros1"

    def messages(self, topic: Topic) -> Iterator[Message]:
        from mcap.reader import make_reader

        with self._path.open("rb") as file:
            for _, _, message in make_reader(file).iter_messages(topics=[topic.name]):
                yield message.log_time, message.data
