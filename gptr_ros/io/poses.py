"""Stamped poses: in messages, and in TUM, EuRoC and MCD text files."""

import warnings
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.io import wire
from gptr_ros.io.tables import Table, read_table

POSE_STAMPED = "geometry_msgs/msg/PoseStamped"
POSE_WITH_COVARIANCE = "geometry_msgs/msg/PoseWithCovarianceStamped"
POSE_TYPES = (
    POSE_STAMPED,
    POSE_WITH_COVARIANCE,
    "geometry_msgs/msg/TransformStamped",
    "nav_msgs/msg/Odometry",
)
_TITLES = (
    r"t|%?time.*|stamp",
    *(rf"(t|p|p_\w+|pos|(.*\.)?position)?[_. ]?{axis}" for axis in "xyz"),
    *(rf"(q|q_\w+|quat|(.*\.)?orientation)[_. ]?{axis}" for axis in "xyzw"),
)


class Poses(NamedTuple):
    times_ns: Ints
    positions: Floats
    quats_xyzw: Floats

    def rows(self, rows: slice) -> "Poses":
        return Poses(self.times_ns[rows], self.positions[rows], self.quats_xyzw[rows])


def pose_values(message: Any) -> list[float]:
    """x, y, z and the quaternion xyzw, from any message that wraps a Pose or a Transform."""
    while hasattr(message, "pose"):
        message = message.pose
    if hasattr(message, "transform"):
        p, q = message.transform.translation, message.transform.rotation
    else:
        p, q = message.position, message.orientation
    return [p.x, p.y, p.z, q.x, q.y, q.z, q.w]


def decode_poses(raws: Iterable[bytes], topic: wire.Topic) -> Poses:
    if topic.type not in POSE_TYPES:
        raise InputError(
            f"{topic.name} is a {topic.type}. Name a topic of poses, transforms or odometry."
        )
    if topic.type in POSE_TYPES[:2] and (raws := list(raws)):
        times_ns, bodies = wire.read_fixed(
            raws, topic.encoding, np.dtype([("values", "<f8", 7)]), alignment=8
        )
        return _tidy(times_ns.tolist(), bodies["values"], topic.name)
    stamps, rows = [], []
    for raw in raws:
        message = wire.deserialize(raw, topic)
        stamps.append(wire.stamp_of(message))
        rows.append(pose_values(message))
    return _tidy(stamps, np.reshape(rows, (-1, 7)), topic.name)


def make_pose(position: Floats, quat_xyzw: Floats, composer: wire.Composer) -> Any:
    parts = (
        composer.make("geometry_msgs/Point", *position),
        composer.make("geometry_msgs/Quaternion", *quat_xyzw),
    )
    return composer.make("geometry_msgs/Pose", *parts)


def make_stamped_pose(
    stamp_ns: int, frame: str, position: Floats, quat_xyzw: Floats, composer: wire.Composer
) -> Any:
    pose = make_pose(position, quat_xyzw, composer)
    return composer.make("geometry_msgs/PoseStamped", composer.header(stamp_ns, frame), pose)


def encode_poses(
    poses: Poses, frame: str, encoding: wire.Encoding, with_covariance: bool = False
) -> list[bytes]:
    """PoseStamped messages, or else PoseWithCovarianceStamped with a covariance of zeros."""
    bodies = np.zeros(len(poses.times_ns), [("values", "<f8", 43 if with_covariance else 7)])
    bodies["values"][:, :7] = np.hstack(poses[1:])
    return wire.write_fixed(poses.times_ns, frame, bodies, encoding, alignment=8)


def read_poses(path: Path) -> Poses:
    """By the header's names, else as TUM (seconds, xyz, xyzw), EuRoC (ns, xyz, wxyz) or MCD (an index, then TUM)."""
    table = read_table(path)
    first = 1 if table.header[:1] == ["num"] else 0
    named = table.columns(_TITLES)
    time, *columns = named or range(first, first + 8)
    values = table.numbers(columns, "time, x, y, z and a quaternion")
    stamps, in_ns = parse_times(table, time)
    if not named:
        letter = "".join(table.header[first + 4 : first + 5]).split("[")[0].strip()[-1:]
        if letter == "w" or (in_ns and letter != "x"):
            values[:, 3:] = np.roll(values[:, 3:], -1, axis=1)
    poses = _tidy(stamps, values, str(path))
    if abs((length := np.median(np.linalg.norm(poses.quats_xyzw, axis=1))) - 1) > 0.05:
        raise InputError(
            f"{path} has quaternions of length {length:.3g}. Name its columns in a header: t, x, y, z, qx, qy, qz, qw."
        )
    return poses


def read_stamped(path: Path, width: int, meaning: str) -> tuple[Ints, Floats]:
    """Rows of a time and `width` numbers, in order of time. A long, clean file takes a fast path."""
    try:
        with warnings.catch_warnings(action="error"):
            layout = [("stamp", np.int64), ("values", float, width)]
            rows = np.loadtxt(path, layout, delimiter=",", ndmin=1, encoding="ascii")
        stamps, values = rows["stamp"], rows["values"]
    except (OSError, ValueError, Warning):
        table = read_table(path)
        stamps, values = (
            np.array(parse_times(table, 0)[0]),
            table.numbers(range(1, width + 1), meaning),
        )
    order = np.argsort(stamps, kind="stable")
    return stamps[order], values[order]


def parse_times(table: Table, column: int) -> tuple[list[int], bool]:
    """Nanoseconds, exactly, and whether the column was in nanoseconds or else in seconds."""
    largest = np.abs(table.numbers([column], "a time in seconds or nanoseconds")).max()
    in_ns = largest > 1e11 or "[ns]" in "".join(table.header[column : column + 1])
    if not largest < (9e18 if in_ns else 9e9):
        raise InputError(
            f"{table.path} has a time of {largest:g}. Times are seconds or nanoseconds."
        )
    return [int(Decimal(row[column]) * (1 if in_ns else NS_PER_S)) for row in table.rows], bool(
        in_ns
    )


def _tidy(stamps: list[int], values: Floats, source: str) -> Poses:
    """In order of time, without repeats or the blanks of a lost marker."""
    valid = np.isfinite(values).all(axis=1) & values[:, 3:].any(axis=1)
    times, rows = np.unique(np.array(stamps, dtype=np.int64)[valid], return_index=True)
    if len(times) < 2:
        raise InputError(
            f"{source} holds {len(times)} usable poses. Ground truth needs two or more."
        )
    return Poses(times, values[valid][rows, :3], values[valid][rows, 3:])


def seconds_text(time_ns: int) -> str:
    """Exact, as a float would not be."""
    whole, fraction = divmod(abs(time_ns), NS_PER_S)
    return f"{'-' * (time_ns < 0)}{whole}.{fraction:09d}"


def write_tum(file: IO[bytes], poses: Poses) -> None:
    line = "%s" + " %.6f" * 3 + " %.9f" * 4 + "\n"
    rows = zip(poses.times_ns.tolist(), np.hstack(poses[1:]).tolist(), strict=True)
    file.write("".join(line % (seconds_text(time), *row) for time, row in rows).encode())
