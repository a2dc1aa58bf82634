"""The points of a prior map, a part at a time: PCD, PLY, LAS, LAZ, or a mesh's surface."""

import itertools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.tables.point_files import coordinates, read_points

log = logging.getLogger(__name__)

_PART = 500_000  # points
_MESH_DENSITY, _MOST_MESH_POINTS = 300.0, 20_000_000  # a square metre, and in all
_MESHES = (".obj", ".stl", ".off", ".gltf", ".glb")


def read_map(path: Path) -> Iterator[Floats]:
    suffix = path.suffix.lower()
    reader = {
        ".pcd": _pcd,
        ".ply": _ply,
        ".las": _las,
        ".laz": _las,
        **dict.fromkeys(_MESHES, _other_mesh),
    }.get(suffix)
    if not path.is_file():
        raise InputError(f"The map {path} does not exist. Check the path.")
    if reader is None:
        raise InputError(
            f"{path} is not a map. Give a PCD, PLY, LAS or LAZ file, or a mesh ({', '.join(_MESHES)})."
        )
    try:
        for points in reader(path):
            yield np.ascontiguousarray(points[(np.abs(points) < 1e8).all(axis=1)])
    except InputError:
        raise
    except Exception as error:  # each parser has its own ways to fail
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"The map {path} is not a readable {suffix[1:].upper()} file ({cause}). Export it again."
        ) from error


def _records(file: IO[bytes], layout: np.dtype[Any], count: int, text: bool) -> Iterator[Floats]:
    for first in range(0, count, _PART):
        size = min(_PART, count - first)
        if text:
            columns = [(layout.names or ()).index(axis) for axis in "xyz"]
            points: Floats = np.loadtxt(itertools.islice(file, size), usecols=columns, ndmin=2)
        else:
            points = coordinates(np.frombuffer(file.read(size * layout.itemsize), layout))
        if len(points) < size:
            raise ValueError(f"it ends after {first + len(points)} of its {count} points")
        yield points


def _header(file: IO[bytes], last: bytes) -> list[list[str]]:
    """The words of each line, up to the one that starts with `last`."""
    lines: list[list[str]] = []
    while (line := file.readline(10_000)) and len(lines) < 1000:
        lines.append(line.decode(errors="replace").split() or [""])
        if line.startswith(last):
            return lines
    raise ValueError("its header has no end")


def _pcd(path: Path) -> Iterator[Floats]:
    with path.open("rb") as file:
        header = {words[0]: words[1:] for words in _header(file, b"DATA")}
        # Packed data is one block, which must be in memory whole. Text may leave its padding out.
        if header["DATA"] == ["binary_compressed"] or (
            header["DATA"] == ["ascii"] and "_" in header["FIELDS"]
        ):
            records = read_points(path)
            yield from (
                coordinates(records[first : first + _PART])
                for first in range(0, len(records), _PART)
            )
            return
        columns = zip(
            header["FIELDS"],
            header["TYPE"],
            header["SIZE"],
            header.get("COUNT", itertools.repeat("1")),
            strict=False,
        )
        fields = [
            (name, f"<{kind.lower()}{size}")
            for name, kind, size, count in columns
            for _ in range(min(int(count), 1000))
        ]
        layout = np.dtype(
            [
                (name if name in ("x", "y", "z") else f"_{i}", kind)
                for i, (name, kind) in enumerate(fields)
            ]
        )
        yield from _records(file, layout, int(header["POINTS"][0]), header["DATA"] == ["ascii"])


def _ply(path: Path) -> Iterator[Floats]:
    from plyfile import PlyData, PlyProperty

    with path.open("rb") as file:
        lines = _header(file, b"end_header")
        elements = [
            (i, words[1], int(words[2])) for i, words in enumerate(lines) if words[0] == "element"
        ]
        if any(name == "face" and count for _, name, count in elements):
            mesh = PlyData.read(path)
            polygons = mesh["face"].data[mesh["face"].properties[0].name]
            triangles = [(p[0], p[i], p[i + 1]) for p in polygons for i in range(1, len(p) - 1)]
            yield from _surface(coordinates(mesh["vertex"].data)[np.array(triangles)])
            return
        (start, _, count), end = elements[0], elements[1][0] if elements[1:] else len(lines)
        encoding = next(words[1] for words in lines if words[0] == "format")
        order = ">" if encoding == "binary_big_endian" else "<"
        layout = np.dtype(
            [
                (w[2], PlyProperty(w[2], w[1]).dtype(order))
                for w in lines[start:end]
                if w[0] == "property"
            ]
        )
        yield from _records(file, layout, count, encoding == "ascii")


def _las(path: Path) -> Iterator[Floats]:
    import laspy

    with laspy.open(path) as reader:
        yield from map(coordinates, reader.chunk_iterator(_PART))


def _other_mesh(path: Path) -> Iterator[Floats]:
    try:
        import open3d
    except ImportError as error:
        raise InputError(
            f'Reading {path} takes Open3D ({error}). Run: pip install ".[open3d]", or export a PLY.'
        ) from error
    mesh = open3d.io.read_triangle_mesh(str(path))
    if not len(mesh.triangles):
        raise ValueError("it has no triangles")
    yield from _surface(np.asarray(mesh.vertices)[np.asarray(mesh.triangles)])


def _surface(triangles: Floats) -> Iterator[Floats]:
    """Points spread evenly over triangles (N, 3, 3)."""
    areas = (
        np.linalg.norm(
            np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]), axis=1
        )
        / 2
    )
    rng, count = np.random.default_rng(0), int(min(_MESH_DENSITY * areas.sum(), _MOST_MESH_POINTS))
    for first in range(0, count, _PART):
        chosen = rng.choice(len(areas), min(_PART, count - first), p=areas / areas.sum())
        yield np.einsum("nk,nki->ni", rng.dirichlet(np.ones(3), len(chosen)), triangles[chosen])
