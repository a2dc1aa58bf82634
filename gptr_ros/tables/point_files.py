"""PCD and PLY files."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gptr_ros import limits
from gptr_ros.arrays import Floats
from gptr_ros.disk import replacing
from gptr_ros.errors import InputError

SUFFIXES = (".pcd", ".ply")


def read_points(path: Path, most: int = limits.FILE_POINTS) -> NDArray[np.void]:
    """A structured array with every field of the file."""
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        raise InputError(f"{path} is not a PCD or PLY file, or does not exist. Check the path.")
    try:
        _check_counts(path, most)
        if path.suffix.lower() == ".pcd":
            from pypcd4.pypcd4 import PointCloud

            records = np.atleast_1d(PointCloud.from_path(path).pc_data)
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
