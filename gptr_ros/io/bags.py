"""ROS 1 bags, ROS 2 bags, and MCAP files of either, as topics of serialized messages."""

import copy
import functools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

from gptr_ros.io.wire import Encoding, Topic

Message = tuple[int, bytes]  # when it was recorded, and its bytes


class Source(Protocol):
    """One input. Several of its topics may be read at once, each at its own pace."""

    topics: list[Topic]

    def messages(self, topic: Topic) -> Iterator[Message]: ...


class Ros2Bag:
    encoding: Encoding = "cdr"

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._reader = stack.enter_context(self._open(path))
        counts: dict[Topic, int] = {}
        for connection in self._reader.connections:
            topic = Topic(
                connection.topic, connection.msgtype, self.encoding, 0, connection.msgdef.data
            )
            topic = next((known for known in counts if known[:2] == topic[:2]), topic)
            counts[topic] = counts.get(topic, 0) + connection.msgcount
        self.topics = [topic._replace(count_hint=count) for topic, count in counts.items()]

    def _open(self, path: Path) -> Any:
        from rosbags.rosbag2 import Reader

        return Reader(path)

    def _cursor(self) -> Any:
        return self._reader

    def messages(self, topic: Topic) -> Iterator[Message]:
        connections = [c for c in self._reader.connections if (c.topic, c.msgtype) == topic[:2]]
        for _, time_ns, raw in self._cursor().messages(connections):
            yield time_ns, bytes(raw)


class Ros1Bag(Ros2Bag):
    encoding: Encoding = "ros1"

    def __init__(self, path: Path, stack: ExitStack) -> None:
        super().__init__(path, stack)
        # Topics that share a chunk should share its decompression too.
        chunks = self._reader.chunks
        shared = functools.lru_cache(maxsize=16)(lambda decompress, data: decompress(data))
        for position, chunk in chunks.items():
            if chunk.decompressor.__name__ != "<lambda>":  # that one is the identity
                chunks[position] = chunk._replace(
                    decompressor=functools.partial(shared, chunk.decompressor)
                )

    def _open(self, path: Path) -> Any:
        from rosbags.rosbag1 import Reader

        return Reader(path)

    def _cursor(self) -> Any:
        """A reader remembers one chunk, so each topic gets its own."""
        return copy.copy(self._reader)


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
