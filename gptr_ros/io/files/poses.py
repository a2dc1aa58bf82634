"""Stamped poses in text files: TUM, EuRoC, KITTI, MCD, or any table with a header."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.io.files.kitti_poses import ScanTimes, kitti_poses
from gptr_ros.io.files.mcd_spline import is_spline, read_spline
from gptr_ros.messages.poses import Poses, usable_poses
from gptr_ros.tables.places import axes, metres, require_in_place
from gptr_ros.tables.text import Table, read_table, read_text
from gptr_ros.tables.times import is_split, parse_times, time_columns, unit_ns

_QUATERNION = r"(\w+_)?(q|q_\w+|quat|quaternion|orientation|ori|rotation|rot)_?"
_QUATERNIONS = (
    [_QUATERNION + axis for axis in "xyzw"],
    [_QUATERNION + digit for digit in "1230"],
    [f"[ro]_?{axis}" for axis in "xyzw"],
    [f"{axis}_(q|quat|rot)" for axis in "xyzw"],
)
_POSE = "time, x, y, z and a quaternion"
_HEAD = 10_000  # characters, among which a header stands


def read_poses(path: Path, scan_times: ScanTimes | None = None) -> Poses:
    """By the titles, else as TUM (seconds, xyz, xyzw), EuRoC (ns, xyz, wxyz), KITTI or MCD (an index, then TUM)."""
    if is_spline(header := read_text(path).lstrip().partition("\n")[0]):
        return read_spline(path, header)
    return _poses(read_table(path).without_index(), scan_times)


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
    columns, time = axes(table), time_columns(table)
    if table.width == 4 and not columns and time in ([], [0]):
        require_in_place(table, columns := [1, 2, 3])
        time = [0]
    if not (columns and time) or table.matching(_QUATERNION + "[a-z0-4]|[ro]?_?w|w_(q|quat|rot)"):
        return _poses(table)
    positions = metres(table, columns, "time, x, y and z")
    return np.array(parse_times(table, *time)[0]), positions, None


def _poses(table: Table, scan_times: ScanTimes | None = None) -> Poses:
    path, position = table.path, axes(table)
    if not position and (poses := kitti_poses(table, scan_times)):
        return poses
    for column in table.matching(r"(\w+_)?child_frame_id"):
        if len(frames := sorted(set(table.cells(column)))) > 1:
            raise InputError(f"{path} mixes the poses of {' and '.join(frames[:2])}. Keep one's.")
    time = time_columns(table) or _untitled_time(table)
    if not position:
        require_in_place(table, position := [max(time) + i for i in (1, 2, 3)])
    named = next(filter(None, map(table.columns, _QUATERNIONS)), [])
    turn = named or [max(position) + i for i in (1, 2, 3, 4)]
    positions, quats = metres(table, position, _POSE), table.numbers(turn, _POSE)
    stamps, unit = parse_times(table, *time)
    if not named:
        letter = table.title(turn[0]).split("[")[0].strip()[-1:]
        is_euroc = unit == 1 or (unit < NS_PER_S and len(table.rows[0]) > turn[-1] + 1)
        if letter == "w" or (is_euroc and letter != "x"):
            quats = np.roll(quats, -1, axis=1)
    poses = usable_poses(stamps, np.hstack([positions, quats]), str(path))
    if abs((length := _length(poses.quats_xyzw)) - 1) > 0.05:
        raise InputError(
            f"{path} has quaternions of length {length:.3g}. Name its columns in a header: t, x, y, z, qx, qy, qz, qw."
        )
    return poses


def _length(quats: Floats) -> float:
    return float(np.median(np.hypot.reduce(quats, axis=1)))


def _untitled_time(table: Table) -> list[int]:
    """The first column, unless a ninth shows that an index, or whole seconds, come before the time."""
    if table.header[:1] == ["num"]:
        return [1]
    if table.width == 9 and all(cell.isdecimal() for cell in table.cells(0)):
        with suppress(InputError):
            values = table.numbers(range(9), _POSE)
            if abs(_length(values[:, 5:]) - 1) < abs(_length(values[:, 4:8]) - 1):
                is_date = values[0, 0] > 1e8 or not np.diff(values[:, 0]).all()
                return [0, 1] if is_date and is_split(table, 0, 1) else [1]
    return [0]


Layout = Callable[[Table], tuple[list[int], list[float]]]
"""Finds a table's columns by their titles, or none, and the sizes of their units."""


def read_stamped(
    path: Path, width: int, meaning: str, layout: Layout = lambda _: ([], [])
) -> tuple[Ints, Floats]:
    """Rows of a time and `width` numbers, in order of time. A long, clean file takes a fast path."""
    rows, kinds = None, [("stamp", np.int64), ("values", float, width)]
    with suppress(OSError, ValueError, Warning), warnings.catch_warnings():
        warnings.simplefilter("error")
        clean = np.loadtxt(path, kinds, delimiter=",", ndmin=1, encoding="ascii")
        table = read_table(path, most_lines=100)
        is_plain = all(0 < column <= width for column in layout(table)[0])
        rows = clean if is_plain and time_columns(table) in ([], [0]) else None
    if rows is None:
        table = read_table(path).without_index()
    time = time_columns(table) or [0]
    columns, sizes = layout(table)
    columns = columns or [max(time) + 1 + i for i in range(width)]
    if rows is None:
        stamps = np.array(parse_times(table, *time, is_dense=True)[0])
        values = table.numbers(columns, meaning)
    else:
        stamps = rows["stamp"] * unit_ns(rows["stamp"], table.title(0), small=1)
        values = rows["values"].reshape(-1, width)[:, np.subtract(columns, 1)]
    order = np.argsort(stamps, kind="stable")
    return stamps[order], values[order] * (sizes or 1.0)


def seconds_text(time_ns: int) -> str:
    """Exact, as a float would not be."""
    whole, fraction = divmod(abs(time_ns), NS_PER_S)
    return f"{'-' * (time_ns < 0)}{whole}.{fraction:09d}"


def write_tum(file: IO[bytes], poses: Poses) -> None:
    line = "%s" + " %.6f" * 3 + " %.9f" * 4 + "\n"
    rows = zip(poses.times_ns.tolist(), np.hstack(poses[1:]).tolist(), strict=True)
    file.write("".join(line % (seconds_text(time), *row) for time, row in rows).encode())
