"""ROS 1 bags, whole or cut short.

rosbags refuses a bag without its closing index, and keeps a Python object for each message. Here the index
is a few arrays, made by hopping from record to record, and another core unpacks the next chunk.
"""

import functools
import itertools
import os
import struct
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S, Ints
from gptr_ros.io.sources import Message, note_salvage, unpack
from gptr_ros.io.wire import Topic

_MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _BAG_HEADER, _INDEX, _CHUNK, _CONNECTION = b"\2", b"\3", b"\4", b"\5", b"\7"
_MESSAGE_OP = b"\x04\0\0\0op=" + _MESSAGE
_LENGTH = struct.Struct("<I").unpack_from
_LONGEST_HEADER = 1 << 16


class _Chunk(NamedTuple):
    position: int
    size: int
    compression: str


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at + 4 <= len(header):
        end = at + 4 + _LENGTH(header, at)[0]
        name, _, fields[name] = header[at + 4 : end].partition(b"=")
        at = end
    return fields


class Ros1Bag:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._file = stack.enter_context(path.open("rb")).fileno()
        self._size = os.fstat(self._file).st_size
        if os.pread(self._file, len(_MAGIC), 0) != _MAGIC:
            raise ValueError("it does not begin as a ROS 1 bag does")
        self._chunks: list[_Chunk] = []
        self._connections: dict[bytes, Topic] = {}
        self._entries: dict[bytes, list[Ints]] = defaultdict(list)  # rows of time, chunk and offset

        is_whole = self._read_index()
        if not is_whole:
            self._entries.clear()
            self._read_chunks()
        parts = defaultdict(list)
        for number, topic in self._connections.items():
            parts[topic[:2]].append((topic, self._entries.pop(number, [])))
        self._index: dict[Topic, Ints] = {}
        for own in parts.values():
            rows = np.concatenate(
                [np.zeros((0, 3), np.int64), *(block for _, blocks in own for block in blocks)]
            )
            self._index[own[0][0]._replace(count_hint=len(rows))] = rows[
                np.argsort(rows[:, 0], kind="stable")
            ]
        self.topics = list(self._index)
        if not is_whole:
            note_salvage(path, self.topics)
        pool = stack.enter_context(ThreadPoolExecutor(1))
        self._loading = functools.lru_cache(maxsize=16)(
            lambda number: pool.submit(self._load, number)
        )

    def messages(self, topic: Topic) -> Iterator[Message]:
        rows = self._index[topic]
        bounds = [*np.flatnonzero(np.diff(rows[:, 1], prepend=-1)).tolist(), len(rows)]
        for first, end in itertools.pairwise(bounds):
            loading = self._loading(rows[first, 1])
            self._loading(rows[min(end, len(rows) - 1), 1])
            chunk = loading.result()
            for time_ns, _, offset in rows[first:end].tolist():
                while True:  # a connection's record may stand before its first message
                    data = offset + 8 + _LENGTH(chunk, offset)[0]
                    is_message = _MESSAGE_OP in chunk[offset:data]
                    offset = data + _LENGTH(chunk, data - 4)[0]
                    if is_message:
                        break
                yield time_ns, chunk[data:offset]

    def _read_index(self) -> bool:
        """Whether the bag was closed, and is all there."""
        position, expected = len(_MAGIC), -1
        with suppress(struct.error, KeyError, ValueError):
            while position < self._size:
                if (length := _LENGTH(os.pread(self._file, 4, position))[0]) > _LONGEST_HEADER:
                    return False
                head = os.pread(self._file, length + 4, position + 4)
                fields, size, data = (
                    _fields(head[:length]),
                    _LENGTH(head, length)[0],
                    position + 8 + length,
                )
                position, kind = data + size, fields[b"op"]
                if kind == _CHUNK:  # one that is still open has no size yet
                    stored = min(size or self._size, self._size - data, limits.CHUNK_BYTES)
                    self._chunks.append(_Chunk(data, stored, fields[b"compression"].decode()))
                if (
                    position > self._size
                    or (kind == _CHUNK and not size)
                    or (kind != _CHUNK and size > 1 << 26)
                ):
                    return False
                if kind == _BAG_HEADER:
                    expected = _LENGTH(fields[b"conn_count"])[0] or -1
                elif kind == _CONNECTION:
                    self._connect(fields, os.pread(self._file, size, data))
                elif kind == _INDEX:
                    rows = (
                        np.frombuffer(os.pread(self._file, size, data), "<u4")
                        .reshape(-1, 3)
                        .astype(np.int64)
                    )
                    rows[:, 0], rows[:, 1] = (
                        rows[:, 0] * NS_PER_S + rows[:, 1],
                        len(self._chunks) - 1,
                    )
                    self._entries[fields[b"conn"]].append(rows)
        return len(self._connections) == expected

    def _read_chunks(self) -> None:
        for number in range(len(self._chunks)):
            found, offset = defaultdict(list), 0
            with suppress(struct.error, KeyError, ValueError, OSError, RuntimeError):
                chunk = self._load(number)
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
                self._entries[connection].append(np.array(rows))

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
        position, size, compression = self._chunks[number]
        return unpack(os.pread(self._file, size, position), compression)
