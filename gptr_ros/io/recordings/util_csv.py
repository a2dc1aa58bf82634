"""A flight in UTIL's CSV layout, presented as the topics of its bag.

Each group of columns, opened by its own `t_…`, is a stream padded with empty cells.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.io.recordings.sources import Message
from gptr_ros.messages.poses import POSE_STAMPED, Poses, encode_poses
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.types import IMU
from gptr_ros.sensors.imu.stream import encode_imu
from gptr_ros.sensors.measurements import ImuSamples, Ranges
from gptr_ros.sensors.uwb import stream as ranging
from gptr_ros.tables.text import read_table
from gptr_ros.tables.times import unit_ns
from gptr_ros.tables.units import LENGTHS

_GROUPS = {"t_tdoa": 3, "t_twr": 2, "t_acc": 3, "t_gyro": 3, "t_pose": 7}  # columns after the time
_LENGTHS = {"t_tdoa": [3], "t_twr": [2], "t_pose": [1, 2, 3]}  # those of them that are lengths


class UtilCsv:
    def __init__(self, path: Path) -> None:
        table, groups, titles = read_table(path), {}, {}
        for title, width in _GROUPS.items():
            for first in table.columns([title]):
                filled = table.where(
                    [
                        len(row) > first and row[first].lower() not in ("", "nan")
                        for row in table.rows
                    ]
                )
                if filled.rows:
                    groups[title] = filled.numbers(
                        range(first, first + width + 1), f"{width} numbers after {title}"
                    )
                    titles[title] = table.title(first)
                    if title in _LENGTHS:
                        lengths = _LENGTHS[title]
                        sizes = table.units([first + i for i in lengths], LENGTHS)
                        groups[title][:, lengths] *= [size or 1.0 for size in sizes]
        if not groups.keys() & {"t_tdoa", "t_twr"}:
            raise InputError(
                f"{path} is not in UTIL's CSV layout: it has no t_tdoa or t_twr column with values."
            )
        # The script that writes these files uses seconds; UTIL's description of them says milliseconds.
        fastest = min(np.median(np.diff(rows[:, 0])) for rows in groups.values() if len(rows) > 1)
        longest = max(groups, key=lambda title: len(groups[title]))
        self._unit_ns = unit_ns(
            groups[longest][:, 0], titles[longest], small=NS_PER_S // (1000 if fastest > 0.5 else 1)
        )
        self._encoders: dict[Topic, tuple[Ints, Callable[[Ints], list[bytes]]]] = {}

        for title, name, kind in (
            ("t_tdoa", "/tdoa_data", ranging.TDOA),
            ("t_twr", "/twr_data", ranging.TWR),
        ):
            if title in groups:
                self._offer(
                    name, kind, groups[title], lambda t, v=groups[title], k=kind: _ranges(t, v, k)
                )
        if groups.keys() >= {"t_acc", "t_gyro"}:
            gyro, accel = groups["t_gyro"], groups["t_acc"]
            forces = np.column_stack(
                [np.interp(gyro[:, 0], accel[:, 0], column) for column in accel.T[1:]]
            )
            self._offer(
                "/imu_data",
                IMU,
                gyro,
                lambda t: encode_imu(ImuSamples(t, gyro[:, 1:], forces), "imu", "cdr"),
            )
        if (pose := groups.get("t_pose")) is not None:
            self._offer(
                "/pose_data",
                POSE_STAMPED,
                pose,
                lambda t: encode_poses(Poses(t, pose[:, 1:4], pose[:, 4:]), "world", "cdr"),
            )
        self.topics = list(self._encoders)

    def messages(self, topic: Topic) -> Iterator[Message]:
        times_ns, encode = self._encoders[topic]
        return zip(times_ns.tolist(), encode(times_ns), strict=True)

    def _offer(
        self, name: str, kind: str, rows: Floats, encode: Callable[..., list[bytes]]
    ) -> None:
        self._encoders[Topic(name, kind, "cdr", len(rows))] = (
            np.rint(rows[:, 0] * self._unit_ns).astype(np.int64),
            encode,
        )


def _ranges(times_ns: Ints, rows: Floats, kind: str) -> list[bytes]:
    ids = rows[:, 1:-1].astype(np.int64)
    return ranging.encode_crazyflie(
        Ranges(times_ns, rows[:, -1], ids[:, -1], ids[:, 0], ids[:, 0]), kind, "cdr"
    )
