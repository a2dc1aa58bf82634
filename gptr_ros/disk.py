"""Ways of using the disk that several folders need: writing all or nothing, wary reading, and a scratch log."""

import math
import os
import tempfile
import weakref
import zipfile
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from gptr_ros import limits


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write beside `path` and then move into place, so that a reader never sees half a file."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_arrays(path: str | os.PathLike[str]) -> dict[str, NDArray[Any]]:
    """An .npz, with no pickle. An array whose header claims more than its entry holds is a ValueError."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.ARCHIVE_BYTES:
            raise ValueError(f"it unpacks to more than {limits.ARCHIVE_BYTES >> 30} GB")
        for entry in archive.infolist():
            with archive.open(entry) as file:
                is_old = npy.read_magic(file) == (1, 0)
                shape, _, kind = (
                    npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
                )(file)
                if math.prod(shape) * kind.itemsize > entry.file_size:
                    raise ValueError(f"{entry.filename} is shorter than it says")
                file.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = npy.read_array(
                    file, allow_pickle=False
                )
    return arrays


def append(path: Path, data: bytes) -> None:
    """All of it or, on a full disk, none, so that the file ends with a whole line."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
        except OSError:
            file.truncate(size)
            raise


class _Segment:
    """An unnamed file that lasts as long as a record points into it."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.size = 0
        weakref.finalize(self, self.file.close)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds its bytes, for a file of the receiver's own."""
        return _Segment, (), os.pread(self.file.fileno(), self.size, 0)

    def __setstate__(self, data: bytes) -> None:
        self.size = self.file.write(data)
        self.file.flush()


class Record(NamedTuple):
    segment: _Segment
    offset: int
    layout: tuple[tuple[np.dtype[Any], tuple[int, ...]], ...]

    def read(self, count: int | None = None) -> list[NDArray[Any]]:
        """Its arrays, or only the first `count`."""
        arrays, offset = [], self.offset
        for dtype, shape in self.layout[:count]:
            data = os.pread(self.segment.file.fileno(), dtype.itemsize * math.prod(shape), offset)
            arrays.append(np.frombuffer(data, dtype).reshape(shape).copy())
            offset += len(data)
        return arrays


class Spool:
    """Records of arrays, kept on disk so that memory does not grow with the length of a run.

    A record never changes, so another thread may read a copy of `records` while more are appended.
    """

    _SEGMENT_BYTES = 64 << 20

    def __init__(self, limit: int | None = None) -> None:
        """With a `limit`, only that many of the newest records are kept."""
        self.records: deque[Record] = deque(maxlen=limit)
        self._segment = _Segment()

    def append(self, arrays: Sequence[NDArray[Any]]) -> None:
        if self._segment.size > self._SEGMENT_BYTES:
            self._segment = _Segment()
        segment, offset = self._segment, self._segment.size
        try:
            segment.size += segment.file.write(b"".join(array.tobytes() for array in arrays))
            segment.file.flush()
        except OSError as error:
            raise OSError(
                error.errno, error.strerror, f"{tempfile.gettempdir()}, which TMPDIR chooses"
            ) from error
        self.records.append(Record(segment, offset, tuple((a.dtype, a.shape) for a in arrays)))
