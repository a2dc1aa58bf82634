"""The files of a ROS 2 bag, whole or cut short. Each describes itself, so metadata.yaml is never needed."""

import sqlite3
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from gptr_ros import limits
from gptr_ros.io.recordings.sources import Message, Source, note_salvage, plain, unpacked_pieces
from gptr_ros.messages.serialization import Topic

SUFFIXES = ".db3", ".mcap", ".db3.zstd", ".mcap.zstd"


def open_part(path: Path, stack: ExitStack) -> Source:
    if path.suffix == ".zstd":
        packed, path = path, Path(stack.enter_context(tempfile.TemporaryDirectory()), path.stem)
        with packed.open("rb") as source, path.open("wb") as file:
            file.writelines(unpacked_pieces(source, "zstd"))
    if path.suffix == ".db3":
        return SqliteFile(path)
    with suppress(Exception):  # whatever this reader cannot open, the slower one may
        return IndexedMcap(path, stack)
    return McapStream(path)


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self._path, self._last_row = path, None
        with closing(self._connect()) as database:
            definitions, counts = {}, Counter[int]()
            with suppress(sqlite3.DatabaseError):  # bags from before Iron have none
                definitions = dict(
                    database.execute(
                        "SELECT topic_type, encoded_message_definition FROM message_definitions"
                    )
                )
            listed = database.execute(
                "SELECT id, name, type FROM topics WHERE serialization_format = 'cdr'"
            ).fetchall()
            row = 0
            try:
                for row, number in database.execute("SELECT id, topic_id FROM messages"):  # noqa: B007
                    counts[number] += 1
            except sqlite3.DatabaseError:
                self._last_row = row
        with path.open("rb") as file:
            header = file.read(32)
        if (
            int.from_bytes(header[16:18], "big") * int.from_bytes(header[28:32], "big")
            > path.stat().st_size
        ):
            self._last_row = row
        self._numbers = {
            Topic(name, kind, "cdr", counts[n], definitions.get(kind, "")): n
            for n, name, kind in listed
        }
        self.topics = list(self._numbers)
        if self._last_row is not None:
            note_salvage(path, self.topics)

    def messages(self, topic: Topic) -> Iterator[Message]:
        order = "ORDER BY timestamp" if self._last_row is None else f"AND id < {self._last_row}"
        query = f"SELECT timestamp, data FROM messages WHERE topic_id = ? {order}"
        with closing(self._connect()) as database:
            for time_ns, raw in database.execute(query, [self._numbers[topic]]):
                yield time_ns, plain(raw)

    def _connect(self) -> sqlite3.Connection:
        """A killed recorder leaves its newest messages in a log beside the file."""
        has_log = self._path.with_name(f"{self._path.name}-wal").exists()
        address = f"{self._path.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
        database = sqlite3.connect(address, uri=True, check_same_thread=False)
        database.execute(
            "PRAGMA writable_schema = ON"
        )  # which lets it read a file that is shorter than it says
        return database


class IndexedMcap:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        from rosbags.rosbag2 import Reader

        self._reader, topics = stack.enter_context(Reader(path)), dict[str, Topic]()
        for c in self._reader.connections:
            known = topics.get(c.topic, Topic(c.topic, c.msgtype, "cdr", 0, c.msgdef.data))
            topics[c.topic] = known._replace(count_hint=known.count_hint + c.msgcount)
        self.topics = list(topics.values())

    def messages(self, topic: Topic) -> Iterator[Message]:
        for _, time_ns, raw in self._reader.messages(
            [c for c in self._reader.connections if c.topic == topic.name]
        ):
            yield time_ns, plain(bytes(raw))


class McapStream:
    """Read from the front: for a file without its summary, and for ROS 1 messages."""

    def __init__(self, path: Path) -> None:
        self._path, self._is_whole, topics = path, False, dict[str, Topic]()
        for channel, schema, _ in self._all():
            if channel.topic not in topics:
                is_old = channel.message_encoding == "ros1"
                kind = schema.name.replace("/", "/msg/", is_old)
                definition = schema.data.decode(errors="replace")
                topics[channel.topic] = Topic(
                    channel.topic, kind, "ros1" if is_old else "cdr", 0, definition
                )
            topics[channel.topic] = topics[channel.topic]._replace(
                count_hint=topics[channel.topic].count_hint + 1
            )
        self.topics = list(topics.values())
        if not self._is_whole:
            note_salvage(path, self.topics)

    def messages(self, topic: Topic) -> Iterator[Message]:
        return (
            (m.log_time, plain(m.data))
            for channel, _, m in self._all()
            if channel.topic == topic.name
        )

    def _all(self) -> Iterator[tuple[Any, Any, Any]]:
        from mcap import records
        from mcap.stream_reader import StreamReader

        schemas, channels, largest = {}, {}, min(self._path.stat().st_size, limits.CHUNK_BYTES)
        with self._path.open("rb") as file, suppress(Exception):  # the end of what can be read
            for record in StreamReader(file, record_size_limit=largest).records:
                if isinstance(record, records.Schema):
                    schemas[record.id] = record
                elif isinstance(record, records.Channel) and record.message_encoding in (
                    "cdr",
                    "ros1",
                ):
                    channels[record.id] = record, schemas[record.schema_id]
                elif isinstance(record, records.Message) and record.channel_id in channels:
                    yield *channels[record.channel_id], record
            self._is_whole = True
