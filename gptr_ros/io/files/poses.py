"""Stamped poses in TUM, EuRoC and MCD text files."""

import re
import warnings
from pathlib import Path
from typing import IO

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.io.files.mcd_spline import is_spline, read_spline
from gptr_ros.messages.poses import Poses, usable_poses
from gptr_ros.tables.text import Table, read_table, read_text
from gptr_ros.tables.times import parse_times, unit_ns

_TITLES = (
    r"t|%?time.*|stamp",
    *(rf"(t|p|p_\w+|pos|(.*\.)?position)?[_. ]?{axis}" for axis in "xyz"),
    *(rf"(q|q_\w+|quat|(.*\.)?orientation)[_. ]?{axis}" for axis in "xyzw"),
)
_HEAD = 10_000  # characters, among which a header stands


def read_poses(path: Path) -> Poses:
    """By the header's names, else as TUM (seconds, xyz, xyzw), EuRoC (ns, xyz, wxyz) or MCD (an index, then TUM)."""
    if is_spline(header := read_text(path).lstrip().partition("\n")[0]):
        return read_spline(path, header)
    return _poses(read_table(path).without_index())


def is_track(path: Path) -> bool:
    """Whether an input is a table of poses or positions, and no recording. UTIL's CSV is told by its titles."""
    if not (path.is_file() and path.suffix.lower() in (".tum", ".txt", ".csv", ".tsv")):
        return False
    head = read_text(path)[:_HEAD]
    has_numbers = re.search(r"\d[,;\t ]+[-+.\d]", head)
    return bool(has_numbers) and not re.search(r"(?i)\bt_(tdoa|twr|acc|gyro|pose)\b", head)


def read_track(path: Path) -> tuple[Ints, Floats, Floats | None]:
    """Times, positions and quaternions, which are None for a table of positions alone."""
    if is_spline(read_text(path).lstrip().partition("\n")[0]):
        return read_poses(path)
    table = read_table(path).without_index()
    is_bare = not table.header and len(table.rows[0]) == 4
    columns = [0, 1, 2, 3] if is_bare else table.columns(_TITLES[:4])
    if not columns or any(re.match(r"q|.*orientation", title) for title in table.header):
        return _poses(table)
    positions = table.numbers(columns[1:], "time, x, y and z")
    return np.array(parse_times(table, columns[0])[0]), positions, None


def _poses(table: Table) -> Poses:
    path = table.path
    first = 1 if table.header[:1] == ["num"] else 0
    named = table.columns(_TITLES)
    time, *columns = named or range(first, first + 8)
    values = table.numbers(columns, "time, x, y, z and a quaternion")
    stamps, unit = parse_times(table, time)
    if not named:
        letter = "".join(table.header[first + 4 : first + 5]).split("[")[0].strip()[-1:]
        is_euroc = unit == 1 or (unit < NS_PER_S and len(table.rows[0]) > first + 8)
        if letter == "w" or (is_euroc and letter != "x"):
            values[:, 3:] = np.roll(values[:, 3:], -1, axis=1)
    poses = usable_poses(stamps, values, str(path))
    if abs((length := np.median(np.linalg.norm(poses.quats_xyzw, axis=1))) - 1) > 0.05:
        raise InputError(
            f"{path} has quaternions of length {length:.3g}. Name its columns in a header: t, x, y, z, qx, qy, qz, qw."
        )
    return poses


def read_stamped(path: Path, width: int, meaning: str) -> tuple[Ints, Floats]:
    """Rows of a time and `width` numbers, in order of time. A long, clean file takes a fast path."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            layout = [("stamp", np.int64), ("values", float, width)]
            rows = np.loadtxt(path, layout, delimiter=",", ndmin=1, encoding="ascii")
        with path.open(encoding="ascii") as file:
            title = file.readline().partition(",")[0].strip().lower()
        stamps, values = rows["stamp"] * unit_ns(rows["stamp"], title, small=1), rows["values"]
    except (OSError, ValueError, Warning):
        table = read_table(path).without_index()
        stamps = np.array(parse_times(table, 0)[0])
        values = table.numbers(range(1, width + 1), meaning)
    order = np.argsort(stamps, kind="stable")
    return stamps[order], values[order]


def seconds_text(time_ns: int) -> str:
    """Exact, as a float would not be."""
    whole, fraction = divmod(abs(time_ns), NS_PER_S)
    return f"{'-' * (time_ns < 0)}{whole}.{fraction:09d}"


def write_tum(file: IO[bytes], poses: Poses) -> None:
    line = "%s" + " %.6f" * 3 + " %.9f" * 4 + "\n"
    rows = zip(poses.times_ns.tolist(), np.hstack(poses[1:]).tolist(), strict=True)
    file.write("".join(line % (seconds_text(time), *row) for time, row in rows).encode())
