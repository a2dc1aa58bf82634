"""What every kind of input has in common, and unpacking that believes no stated size."""

import bz2
import io
import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Protocol

from gptr_ros import limits
from gptr_ros.messages.serialization import Topic

log = logging.getLogger(__name__)

Message = tuple[int, bytes]  # when it was recorded, and its bytes
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Source(Protocol):
    """One input. Several of its topics may be read at once, each at its own pace."""

    topics: list[Topic]

    def messages(self, topic: Topic) -> Iterator[Message | None]:
        """None stands where messages are lost to damage."""


def note_salvage(path: Path, topics: list[Topic]) -> None:
    if not (count := sum(topic.count_hint for topic in topics)):
        raise ValueError("it is cut short or damaged, and no message in it is whole")
    log.warning(
        "%s is cut short, or was never closed. Using the %d messages that are whole.",
        path.name,
        count,
    )


def unpacked_pieces(file: IO[bytes], compression: str) -> Iterator[bytes]:
    """As far as the data goes."""
    stream: Any
    if compression == "bz2":
        stream = bz2.BZ2File(file)
    elif compression == "lz4":
        import lz4.frame

        stream = lz4.frame.LZ4FrameFile(file)
    elif compression == "zstd":
        import zstandard

        stream = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
    else:
        raise ValueError(f"its compression {compression!r} is not known")
    with suppress(EOFError):
        while piece := stream.read1(1 << 20):
            yield piece


def unpack(data: bytes, compression: str) -> bytes:
    if compression == "none":
        return data
    if compression == "bz2":
        # In one call: a stream would wait for the interpreter's lock after every 8 kB.
        whole = bz2.BZ2Decompressor().decompress(data, limits.CHUNK_BYTES + 1)
        _check_size(len(whole))
        return whole
    pieces, size = [], 0
    for piece in unpacked_pieces(io.BytesIO(data), compression):
        pieces.append(piece)
        _check_size(size := size + len(piece))
    return b"".join(pieces)


def _check_size(size: int) -> None:
    if size > limits.CHUNK_BYTES:
        raise ValueError(f"a part of it unpacks to more than {limits.CHUNK_BYTES >> 20} MB")


def plain(raw: bytes) -> bytes:
    """ROS 2 can compress each message by itself."""
    return unpack(raw, "zstd") if raw.startswith(ZSTD_MAGIC) else raw
