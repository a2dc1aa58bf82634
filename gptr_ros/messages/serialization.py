"""The two serializations of ROS messages, ROS 1's and CDR.

rosbags does the general work. Messages that come by the thousand are read as views of their bytes.
"""

import functools
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gptr_ros.arrays import NS_PER_S, Ints
from gptr_ros.errors import MessageError

if TYPE_CHECKING:
    from rosbags.typesys.store import Typestore

Encoding = Literal["ros1", "cdr"]

installed_decoders: dict[str, Callable[[bytes], Any]] = {}
"""For vendors' types that come live, with no definition: a node enters what its ROS knows."""

# Seconds, nanoseconds and the frame's length, after four other bytes. ROS 1's seconds have no sign.
_HEADERS = {"cdr": struct.Struct("<iII"), "ros1": struct.Struct("<III")}


class Topic(NamedTuple):
    name: str
    type: str
    encoding: Encoding = "cdr"
    count_hint: int = 0
    definition: str = ""  # the .msg text, where a recording carries it

    @property
    def sensor_name(self) -> str:
        return self.name.removeprefix("/").replace("/", "_")


class Header(NamedTuple):
    stamp_ns: int
    frame: str
    end: int  # where the next field may begin


class Headerless(bytes):
    """A message of a type that has no header. Its time of arrival stands in for the stamp."""

    arrival_ns: int

    @classmethod
    def at(cls, arrival_ns: int, raw: bytes) -> "Headerless":
        message = cls(raw)
        message.arrival_ns = arrival_ns
        return message


def lacks_header(definition: str) -> bool:
    """By a type's .msg text. Where a recording carries none, a header is assumed."""
    lines = (line.partition("#")[0].split() for line in definition.splitlines())
    fields = (words for words in lines if words and "=" not in "".join(words))
    return not next(fields, ["Header"])[0].endswith("Header") and "module " not in definition


def read_header(raw: bytes, encoding: Encoding) -> Header:
    """The std_msgs/Header that opens a message."""
    if isinstance(raw, Headerless):
        return Header(raw.arrival_ns, "", 0)
    if len(raw) < 16 or (encoding == "cdr" and raw[1] != 1):
        raise MessageError("the message is cut short, or is not little-endian CDR")
    seconds, nanoseconds, length = _HEADERS[encoding].unpack_from(raw, 4)
    if 16 + length > len(raw):
        raise MessageError("the header's frame name runs past the end of the message")
    frame = raw[16 : 16 + length].rstrip(b"\0").decode(errors="replace").lstrip("/")
    return Header(seconds * NS_PER_S + nanoseconds, frame, 16 + length)


def aligned(offset: int, size: int, encoding: Encoding) -> int:
    """CDR aligns each value to its size, counted from the end of its four-byte preamble."""
    return offset + (4 - offset) % size if encoding == "cdr" else offset


class Cursor:
    """Reads the fields after a header in turn. No length that a message claims is believed."""

    def __init__(self, raw: bytes, encoding: Encoding) -> None:
        self.header = read_header(raw, encoding)
        self._raw, self._encoding, self._at = raw, encoding, self.header.end

    def take(self, kind: str, count: int) -> NDArray[Any]:
        size = int(kind[-1])
        start = aligned(self._at, size, self._encoding) if count else self._at
        self._at = start + size * count
        if self._at > len(self._raw):
            raise MessageError("the message is cut short")
        return np.frombuffer(self._raw, kind, count, start)

    def count(self) -> int:
        return self.take("<u4", 1).item()

    def array(self, kind: str) -> NDArray[Any]:
        return self.take(kind, self.count())

    def text(self) -> str:
        return self.array("u1").tobytes().rstrip(b"\0").decode(errors="replace")


def counted(data: bytes, count: int | None = None) -> bytes:
    return struct.pack("<I", len(data) if count is None else count) + data


def cdr_fields(stamp_ns: int, frame: str, fields: Sequence[bytes]) -> bytes:
    """A header and then `counted` fields, without the wait for the standard types to load."""
    header = (
        b"\0\1\0\0"
        + struct.pack("<iI", *divmod(stamp_ns, NS_PER_S))
        + counted(frame.encode() + b"\0")
    )
    *padded, last = header, *fields
    return b"".join([*(part + b"\0" * (-len(part) % 4) for part in padded), last])


def read_fixed(
    raws: Sequence[bytes], encoding: Encoding, body: np.dtype[Any], alignment: int
) -> tuple[Ints, NDArray[Any]]:
    """Stamps and bodies of messages that are a header and then fields of fixed size, with no padding."""
    start = aligned(read_header(raws[0], encoding).end, alignment, encoding)
    size = len(raws[0])
    if size < start + body.itemsize:
        raise MessageError("the message is cut short")
    layout = np.dtype(
        {
            "names": ["header", "body"],
            "formats": [("<i4" if encoding == "cdr" else "<u4", 3), body],
            "offsets": [4, start],
            "itemsize": size,
        }
    )
    if set(map(len, raws)) == {size}:
        records = np.frombuffer(b"".join(raws), layout)
        header = records["header"].astype(np.int64)
        if (header[:, 2] == header[0, 2]).all():
            return header[:, 0] * NS_PER_S + header[:, 1], records["body"]
    stamps, bodies = zip(
        *(read_fixed([raw], encoding, body, alignment) for raw in raws), strict=True
    )
    return np.concatenate(stamps), np.concatenate(bodies)


def write_fixed(
    stamps_ns: Ints, frame: str, bodies: NDArray[Any], encoding: Encoding, alignment: int
) -> list[bytes]:
    """The inverse of `read_fixed`."""
    header = cdr_fields(0, frame, []) if encoding == "cdr" else bytes(12) + counted(frame.encode())
    header = header.ljust(aligned(len(header), alignment, encoding), b"\0")
    records = np.zeros(len(bodies), [("header", "u1", len(header)), ("body", bodies.dtype)])
    records["header"], records["body"] = np.frombuffer(header, np.uint8), bodies
    records["header"][:, 4:12] = (
        np.column_stack(np.divmod(stamps_ns, NS_PER_S)).astype("<i4").view(np.uint8)
    )
    data, size = records.tobytes(), records.itemsize
    return [data[start : start + size] for start in range(0, len(data), size)]


@functools.cache
def typestore(encoding: Encoding, name: str = "", definition: str = "") -> "Typestore":
    """The standard types or, given a definition, that one message's types."""
    from rosbags.typesys import (
        Stores,
        TypesysError,
        get_types_from_idl,
        get_types_from_msg,
        get_typestore,
    )

    if definition:
        store = get_typestore(Stores.EMPTY)
        idl = definition.startswith("=" * 80 + "\nIDL: ")
        parts = [part.split("\n", 1)[1] for part in definition.split("=" * 80 + "\nIDL: ")[1:]]
        with suppress(TypesysError, KeyError):  # the standard types may still serve
            for types in (
                map(get_types_from_idl, parts) if idl else [get_types_from_msg(definition, name)]
            ):
                store.register(types)
            store.get_msgdef(name)
            return store
        return typestore(encoding)
    store = get_typestore(Stores.ROS2_JAZZY if encoding == "cdr" else Stores.ROS1_NOETIC)
    if "tf2_msgs/msg/TFMessage" not in store.types:
        store.register(
            get_types_from_msg(
                "geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"
            )
        )
    return store


def deserialize(raw: bytes, topic: Topic) -> Any:
    """By the recording's own definition where it has one, which spares loading all the standard types."""
    try:
        if topic.definition:
            store = typestore(topic.encoding, topic.type, topic.definition)
        elif topic.type in installed_decoders and topic.type not in typestore("cdr").types:
            return installed_decoders[topic.type](raw)
        else:
            store = typestore(topic.encoding)
        return (store.deserialize_cdr if topic.encoding == "cdr" else store.deserialize_ros1)(
            raw, topic.type
        )
    except Exception as error:  # generated code fails in as many ways as bytes can be wrong
        raise MessageError(f"the bytes are not a {topic.type} ({error})") from error


def stamp_of(message: Any) -> int:
    header = message.header
    # rosbags gives a sign to ROS 1's seconds. Only its headers are numbered.
    seconds = int(header.stamp.sec) % 2**32 if hasattr(header, "seq") else int(header.stamp.sec)
    return seconds * NS_PER_S + int(header.stamp.nanosec)


class Composer:
    """Builds and serializes standard messages in one encoding."""

    def __init__(self, encoding: Encoding, only: Topic | None = None) -> None:
        """One that is `only` for a topic with a definition is much quicker to make."""
        self.encoding = encoding
        self._store = (
            typestore(encoding, only.type, only.definition) if only else typestore(encoding)
        )

    def make(self, kind: str, *fields: Any) -> Any:
        """`kind` is like sensor_msgs/Imu."""
        return self._store.types[kind.replace("/", "/msg/")](*fields)

    def time(self, stamp_ns: int) -> Any:
        seconds, nanoseconds = divmod(int(stamp_ns), NS_PER_S)
        if self.encoding == "ros1" and seconds >= 2**31:
            seconds -= 2**32  # the same bytes
        return self.make("builtin_interfaces/Time", seconds, nanoseconds)

    def header(self, stamp_ns: int, frame: str) -> Any:
        sequence = [0] if self.encoding == "ros1" else []
        return self.make("std_msgs/Header", *sequence, self.time(stamp_ns), frame)

    def serialize(self, message: Any) -> bytes:
        write = self._store.serialize_cdr if self.encoding == "cdr" else self._store.serialize_ros1
        return bytes(write(message, message.__msgtype__))
