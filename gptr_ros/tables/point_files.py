"""PCD and PLY files."""

import io
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

from gptr_ros import limits
from gptr_ros.arrays import Floats
from gptr_ros.disk import replacing
from gptr_ros.errors import InputError

SUFFIXES = (".pcd", ".ply")
_MOST_FIELDS = 10_000  # a point; PCL's longest descriptor has under 2,000


def read_points(path: Path, most: int = limits.FILE_POINTS) -> NDArray[np.void]:
    """A structured array with every field of the file."""
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        raise InputError(f"{path} is not a PCD or PLY file, or does not exist. Check the path.")
    try:
        _check_counts(path, most)
        if path.suffix.lower() == ".pcd":
            records = _read_pcd(path)
        else:
            from plyfile import PlyData

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of empty lists in other elements
                records = PlyData.read(path)["vertex"].data
    except Exception as error:  # each parser has its own ways to fail
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"{path} is not a readable {path.suffix[1:].upper()} file ({cause}). Export it again."
        ) from error
    if not {"x", "y", "z"} <= set(records.dtype.names or ()):
        raise InputError(f"{path} has no x, y and z fields. Export it with its coordinates.")
    return np.asarray(records)


def _read_pcd(path: Path) -> NDArray[Any]:
    """PCL calls each stretch of padding `_`. Only its plain binary data is sure to hold them."""
    from pypcd4.pypcd4 import PointCloud

    data = path.read_bytes()
    if not (found := re.search(rb"(?m)^DATA +(\w+).*\n?", data[: 1 << 16])):
        raise ValueError("its header has no end")
    lines = (line.split() for line in data[: found.end()].splitlines())
    header = {words[0]: words[1:] for words in lines if words}
    names, body = header[b"FIELDS"], data[found.end() :]
    counts = [int(count) for count in header.setdefault(b"COUNT", [b"1"] * len(names))]
    if sum(counts) > _MOST_FIELDS:
        raise ValueError(f"it claims {sum(counts)} values a point")
    if found[1] == b"ascii":
        body = re.sub(rb"(?m)^ | (?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", body))
        has_padding = len(body.partition(b"\n")[0].split()) == sum(counts)
    elif found[1] == b"binary":
        has_padding = True
    else:
        size = sum(int(each) * count for each, count in zip(header[b"SIZE"], counts, strict=True))
        has_padding = int.from_bytes(body[4:8], "little") == size * int(header[b"POINTS"][0])
    header[b"FIELDS"] = [b"padding%d" % i if name == b"_" else name for i, name in enumerate(names)]
    for key in () if has_padding else (b"FIELDS", b"SIZE", b"TYPE", b"COUNT"):
        header[key] = [word for word, name in zip(header[key], names, strict=True) if name != b"_"]
    text = b"".join(
        b" ".join([key, *words]) + b"\n"
        for key, words in sorted(header.items(), key=lambda entry: entry[0] == b"DATA")
    )
    records = np.atleast_1d(
        PointCloud.from_fileobj(io.BufferedReader(io.BytesIO(text + body))).pc_data
    )
    kept = [name for name in records.dtype.names or () if not name.startswith("padding")]
    return repack_fields(records[kept]) if b"_" in names else records


def _check_counts(path: Path, most: int) -> None:
    """The parsers allocate what the header claims."""
    with path.open("rb") as file:
        header = re.split(rb"end_header|(?<=DATA )", file.read(1 << 16), maxsplit=1)
    counts = [int(count) for count in re.findall(rb"(?m)^(?:POINTS|element \w+) +(\d+)", header[0])]
    packing = 300 if header[-1].startswith(b"binary_compressed") else 1
    if max(counts, default=0) > min(most, packing * path.stat().st_size):
        raise ValueError(
            f"it claims {max(counts)} points, which it does not hold or which are more than {most}"
        )


def coordinates(records: Any) -> Floats:
    return np.column_stack([records[axis] for axis in "xyz"]).astype(float)


def write_ply(
    path: Path, layout: np.dtype[np.void], count: int, parts: Iterable[NDArray[np.void]]
) -> None:
    """Stream `count` little-endian vertices, which need never be in memory together."""
    from plyfile import PlyData, PlyElement

    header = PlyData([PlyElement.describe(np.zeros(0, layout), "vertex")], byte_order="<").header
    with replacing(path) as file:
        file.write(header.replace("vertex 0", f"vertex {count}").encode() + b"\n")
        for part in parts:
            file.write(part.tobytes())
