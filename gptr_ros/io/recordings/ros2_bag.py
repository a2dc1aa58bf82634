"""The files of a ROS 2 bag, whole or cut short. Each describes itself, so metadata.yaml is never needed."""

import math
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from gptr_ros import limits
from gptr_ros.io.recordings.sources import Message, Source, note_salvage, plain, unpacked_pieces
from gptr_ros.messages.serialization import Topic

SUFFIXES = ".db3", ".mcap", ".db3.zstd", ".mcap.zstd"
_MCAP_END = b"\x89MCAP0\r\n"
_FIRST_LEAP_NS = 10_000_000  # over damage; each further one is twice as long
_MOST_LEAPS = 32


def open_part(path: Path, stack: ExitStack) -> Source:
    if path.suffix.lower() == ".zstd":
        packed, path = path, Path(stack.enter_context(tempfile.TemporaryDirectory()), path.stem)
        with packed.open("rb") as source, path.open("wb") as file:
            file.writelines(unpacked_pieces(source, "zstd"))
    if path.suffix.lower() == ".db3":
        return SqliteFile(path)
    with suppress(Exception):  # whatever this reader cannot open, the slower one may
        if path.suffix != ".mcap":  # rosbags goes by the suffix, in lower case
            link = Path(stack.enter_context(tempfile.TemporaryDirectory()), "bag.mcap")
            link.symlink_to(path.resolve())
            return IndexedMcap(link, stack)
        return IndexedMcap(path, stack)
    return McapStream(path)


def _past_damage(read: Callable[[int], Iterator[Any]], start: int, leap: int) -> Iterator[Any]:
    """Rows that begin with a rising key, which `read` gives from any key on. None stands for those that fail."""
    leaps, least = 0, -math.inf
    while leaps < _MOST_LEAPS:
        try:
            for row in read(start):
                if row[0] >= least:  # a damaged index may lead back
                    start, leaps = max(start, row[0]), 0
                    yield row
            return
        except Exception:  # the readers raise whatever damaged bytes lead them to
            yield None
            start, leaps = start + (leap << leaps), leaps + 1
            least = start


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self._path = path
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
            row, self._is_damaged = 0, False
            query = "SELECT id, topic_id FROM messages WHERE id >= ? ORDER BY id"
            for found in _past_damage(lambda first: database.execute(query, [first]), 0, 1):
                self._is_damaged |= found is None
                if found:
                    row = found[0]
                    counts[found[1]] += 1
        with path.open("rb") as file:
            header = file.read(32)
        stated = int.from_bytes(header[16:18], "big") * int.from_bytes(header[28:32], "big")
        self._last_row = row if stated > path.stat().st_size else None
        self._numbers = {
            Topic(name, kind, "cdr", counts[n], definitions.get(kind, "")): n
            for n, name, kind in listed
        }
        self.topics = list(self._numbers)
        if self._last_row is not None or (self._is_damaged and not counts):
            note_salvage(path, self.topics)

    def messages(self, topic: Topic) -> Iterator[Message | None]:
        """By their times. Where damage forbids that, in the order of their rows."""
        number, last_ns = self._numbers[topic], -math.inf
        with closing(self._connect()) as database:
            if self._last_row is None and not self._is_damaged:
                query = "SELECT timestamp, data FROM messages WHERE topic_id = ? ORDER BY timestamp"
                with suppress(sqlite3.DatabaseError):
                    for last_ns, raw in database.execute(query, [number]):
                        yield _stored(last_ns, raw)
                    return
            query = "SELECT id, timestamp, data FROM messages WHERE id >= ? AND id < ? AND +topic_id = ? ORDER BY id"
            end = math.inf if self._last_row is None else self._last_row
            is_lost = False
            for row in _past_damage(lambda i: database.execute(query, [i, end, number]), 0, 1):
                message = row and _stored(*row[1:])
                if message and message[0] > last_ns:
                    yield from [None, message] if is_lost else [message]
                is_lost = not message
            if is_lost and self._last_row is None:  # the end of one that is cut short is no damage
                yield None

    def _connect(self) -> sqlite3.Connection:
        """A killed recorder leaves its newest messages in a log beside the file."""
        has_log = self._path.with_name(f"{self._path.name}-wal").exists()
        address = f"{self._path.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
        database = sqlite3.connect(address, uri=True, check_same_thread=False)
        database.execute(
            "PRAGMA writable_schema = ON"
        )  # which lets it read a file that is shorter than it says
        return database


def _stored(time_ns: Any, raw: Any) -> Message | None:
    """SQLite keeps a value of any type in any column."""
    return (time_ns, plain(raw)) if isinstance(time_ns, int) and isinstance(raw, bytes) else None


class IndexedMcap:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        from rosbags.rosbag2 import Reader

        self._reader, topics = stack.enter_context(Reader(path)), dict[str, Topic]()
        for c in self._reader.connections:
            known = topics.get(c.topic, Topic(c.topic, c.msgtype, "cdr", 0, c.msgdef.data))
            topics[c.topic] = known._replace(count_hint=known.count_hint + c.msgcount)
        self.topics = list(topics.values())

    def messages(self, topic: Topic) -> Iterator[Message | None]:
        own = [c for c in self._reader.connections if c.topic == topic.name]

        def read(start_ns: int) -> Iterator[Message]:
            since = start_ns if start_ns > self._reader.start_time else None
            for _, time_ns, raw in self._reader.messages(own, since):
                yield time_ns, plain(bytes(raw))

        return _past_damage(read, self._reader.start_time, _FIRST_LEAP_NS)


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

    def messages(self, topic: Topic) -> Iterator[Message | None]:
        yield from (
            (m.log_time, plain(m.data))
            for channel, _, m in self._all()
            if channel.topic == topic.name
        )
        with self._path.open("rb") as file:
            file.seek(-len(_MCAP_END), 2)
            if not self._is_whole and file.read() == _MCAP_END:  # so it is not cut short
                yield None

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
