"""ROS 1 bags, whole or cut short.

rosbags refuses a bag without its closing index, and keeps a Python object for each message. Here the index
is found by hopping from record to record and stays on disk, and other cores unpack the next chunks.
"""

import functools
import itertools
import mmap
import os
import struct
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S, Ints
from gptr_ros.io.recordings.sources import Message, note_salvage, unpack
from gptr_ros.kernels.cores import cores
from gptr_ros.messages.serialization import Topic

_MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _BAG_HEADER, _INDEX, _CHUNK, _CONNECTION = b"\2", b"\3", b"\4", b"\5", b"\7"
_MESSAGE_OP = b"\x04\0\0\0op=" + _MESSAGE
_CHUNK_OP, _CONNECTION_OP = (b"\x04\0\0\0op=" + kind for kind in (_CHUNK, _CONNECTION))
_CHUNK_HEADER = 64  # bytes; its three fields take about 40
_LENGTH = struct.Struct("<I").unpack_from
_LONGEST_HEADER = 1 << 16
_CACHE_BYTES = 128 << 20  # TUM-VI's chunks have 50 MB each, and most bags' under one
_MOST_THREADS = 6  # a core unpacks 7 MB of bz2 a second, and a 128-beam Ouster records 23


class _Chunk(NamedTuple):
    position: int
    size: int
    compression: str
    unpacked_size: int


class _Block(NamedTuple):
    """One connection's messages in one chunk. `read` gives a row of time, chunk and offset for each."""

    first_ns: int
    last_ns: int
    size: int
    read: Callable[[], Ints]


def _in_time_order(blocks: Iterable[_Block]) -> Iterator[Ints]:
    """The rows, in stretches that lie in one chunk. Only blocks that overlap in time are held together."""
    groups, end_ns = list[list[_Block]](), -1
    for block in sorted(blocks, key=attrgetter("first_ns")):
        if block.first_ns >= end_ns:
            groups.append([])
        groups[-1].append(block)
        end_ns = max(end_ns, block.last_ns)
    for group in groups:
        rows = np.concatenate([block.read() for block in group])
        rows = rows[np.lexsort(rows.T[::-1])]
        yield from np.split(rows, np.flatnonzero(np.diff(rows[:, 1])) + 1)


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at + 4 <= len(header):
        end = at + 4 + _LENGTH(header, at)[0]
        name, _, fields[name] = header[at + 4 : end].partition(b"=")
        at = end
    return fields


def _message_at(chunk: bytes, offset: int) -> bytes | None:
    """None if it is damaged. A connection's record may stand before its first message."""
    with suppress(struct.error):
        while (length := _LENGTH(chunk, offset)[0]) <= _LONGEST_HEADER:
            data = offset + 8 + length
            header, offset = chunk[offset:data], data + _LENGTH(chunk, data - 4)[0]
            if _MESSAGE_OP in header and offset <= len(chunk):
                return chunk[data:offset]
            if _CONNECTION_OP not in header:
                break
    return None


class Ros1Bag:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._file = stack.enter_context(path.open("rb")).fileno()
        self._size = os.fstat(self._file).st_size
        if os.pread(self._file, len(_MAGIC), 0) != _MAGIC:
            raise ValueError("it does not begin as a ROS 1 bag does")
        self._chunks: list[_Chunk] = []
        self._connections: dict[bytes, Topic] = {}
        self._blocks: dict[bytes, list[_Block]] = defaultdict(list)

        self._holes: list[int] = []  # the time of the last message before each lost stretch
        self._expected, self._resumed = -1, set[int]()

        position, is_whole = len(_MAGIC), True
        while (stop := self._read_index(position)) is not None:
            is_whole, position = False, self._next_chunk(stop)
            if position < self._size:
                self._resumed.add(len(self._chunks))
        if not (is_whole := is_whole and len(self._connections) == self._expected):
            self._blocks.clear()
            self._read_chunks()
        alike = defaultdict(list)
        for number, topic in self._connections.items():
            alike[topic[:2]].append(number)
        self._index: dict[Topic, list[_Block]] = {}
        for numbers in alike.values():
            blocks = [block for number in numbers for block in self._blocks[number]]
            count = sum(block.size for block in blocks)
            self._index[self._connections[numbers[0]]._replace(count_hint=count)] = blocks
        self.topics = list(self._index)
        if not (is_whole or self._holes):
            note_salvage(path, self.topics)
        is_slow = any(chunk.compression == "bz2" for chunk in self._chunks)
        self._threads = min(cores(), _MOST_THREADS) if is_slow else 1
        pool = ThreadPoolExecutor(self._threads)
        stack.callback(pool.shutdown, cancel_futures=True)
        largest = max([1, *(max(chunk.size, chunk.unpacked_size) for chunk in self._chunks)])
        kept = np.clip(_CACHE_BYTES // largest, self._threads + 1, 14 + 2 * self._threads)
        self._loading = functools.lru_cache(maxsize=int(kept))(
            lambda number: pool.submit(self._load, number)
        )

    def _with_chunks(
        self, stretches: Iterator[Ints], is_wanted: Callable[[], bool]
    ) -> Iterator[tuple[Ints, bytes | None]]:
        """Each thread works on one of the chunks that follow."""
        ahead: deque[tuple[Ints, Future[bytes] | None]] = deque()
        while True:
            for rows in itertools.islice(stretches, self._threads + 1 - len(ahead)):
                ahead.append((rows, self._loading(rows[0, 1]) if is_wanted() else None))
            if not ahead:
                return
            rows, loading = ahead.popleft()
            while len(rows) and not is_wanted():
                yield rows[:1], None
                rows = rows[1:]
            if len(rows):
                yield rows, (loading or self._loading(rows[0, 1])).result()

    def messages(
        self, topic: Topic, is_wanted: Callable[[], bool] = lambda: True
    ) -> Iterator[Message | None]:
        """While the topic is not wanted its chunks stay packed, and its messages may come empty."""
        holes = deque(sorted(self._holes))
        for rows, chunk in self._with_chunks(_in_time_order(self._index[topic]), is_wanted):
            for time_ns, _, offset in rows.tolist():
                while holes and holes[0] < time_ns:
                    holes.popleft()
                    yield None
                raw = b"" if chunk is None else _message_at(chunk, offset)
                yield None if raw is None else (time_ns, raw)
        if holes:
            yield None

    def _next_chunk(self, after: int) -> int:
        """Where the records can be taken up again, or else the file's end."""
        with mmap.mmap(self._file, 0, access=mmap.ACCESS_READ) as data:
            found = after
            while (found := data.find(_CHUNK_OP, found + 1)) > 0:
                for start in range(max(found - _CHUNK_HEADER, after + 1), found - 3):
                    end = start + 4 + _LENGTH(data, start)[0]
                    if found < end < start + _CHUNK_HEADER and _fields(
                        data[start + 4 : end]
                    ).keys() == {b"op", b"compression", b"size"}:
                        return start
        return self._size

    def _read_index(self, position: int) -> int | None:
        """From this record on. Returns the place of one that is not whole, if it meets any."""
        with suppress(struct.error, KeyError, ValueError):
            while (record := position) < self._size:
                if (length := _LENGTH(os.pread(self._file, 4, position))[0]) > _LONGEST_HEADER:
                    return record
                head = os.pread(self._file, length + 4, position + 4)
                fields = _fields(head[:length])
                size = _LENGTH(head, length)[0]
                data = position + 8 + length
                position, kind = data + size, fields[b"op"]
                if kind == _CHUNK:  # one that is still open has no size yet
                    stored = min(size or self._size, self._size - data, limits.CHUNK_BYTES)
                    compression, unpacked = fields[b"compression"], _LENGTH(fields[b"size"])[0]
                    self._chunks.append(_Chunk(data, stored, compression.decode(), unpacked))
                if (
                    position > self._size
                    or (kind == _CHUNK and not size)
                    or (kind != _CHUNK and size > 1 << 26)
                ):
                    return record
                if kind == _BAG_HEADER:
                    self._expected = _LENGTH(fields[b"conn_count"])[0] or -1
                elif kind == _CONNECTION:
                    self._connect(fields, os.pread(self._file, size, data))
                elif kind == _INDEX:
                    read = functools.partial(self._index_rows, data, size, len(self._chunks) - 1)
                    self._add_block(fields[b"conn"], read)
            return None
        return record

    def _index_rows(self, position: int, size: int, chunk: int) -> Ints:
        stored = np.frombuffer(os.pread(self._file, size, position), "<u4")
        rows = stored.reshape(-1, 3).astype(np.int64)
        rows[:, 0], rows[:, 1] = rows[:, 0] * NS_PER_S + rows[:, 1], chunk
        return rows

    def _add_block(self, connection: bytes, read: Callable[[], Ints]) -> None:
        if len(times := read()[:, 0]):
            self._blocks[connection].append(_Block(times.min(), times.max(), len(times), read))

    def _read_chunks(self) -> None:
        newest_ns = -1
        for number in range(len(self._chunks)):
            found, offset, chunk = defaultdict(list), 0, self._load(number)
            if number in self._resumed:
                self._holes.append(newest_ns)
            with suppress(struct.error, KeyError, ValueError):
                while offset < len(chunk):
                    data = offset + 8 + _LENGTH(chunk, offset)[0]
                    if (end := data + _LENGTH(chunk, data - 4)[0]) > len(chunk):
                        break
                    fields = _fields(chunk[offset + 4 : data - 4])
                    if fields[b"op"] == _CONNECTION:
                        self._connect(fields, chunk[data:end])
                    elif fields[b"op"] == _MESSAGE:
                        seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
                        found[fields[b"conn"]].append(
                            (seconds * NS_PER_S + nanoseconds, number, offset)
                        )
                    offset = end
            for connection, rows in found.items():
                self._add_block(connection, np.array(rows).view)
                newest_ns = max(newest_ns, rows[-1][0])
            if (offset < len(chunk) or not chunk) and number + 1 < len(self._chunks):
                self._holes.append(newest_ns)

    def _connect(self, fields: dict[bytes, bytes], data: bytes) -> None:
        details = _fields(data)
        name, kind, definition = (
            text.decode(errors="replace")
            for text in (fields[b"topic"], details[b"type"], details[b"message_definition"])
        )
        self._connections[fields[b"conn"]] = Topic(
            name, kind.replace("/", "/msg/", 1), "ros1", 0, definition
        )

    def _load(self, number: int) -> bytes:
        position, size, compression, _ = self._chunks[number]
        packed = os.pread(self._file, size, position)
        try:
            return unpack(packed, compression)
        except (OSError, RuntimeError, ValueError):
            return b""  # in which no message is found
