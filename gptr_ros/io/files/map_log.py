"""The points of a run's map, kept on disk until map.ply is written."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gptr_ros.arrays import Floats
from gptr_ros.disk import Record, Spool
from gptr_ros.geometry import rigid
from gptr_ros.io.files.point_files import write_ply


class MapLog:
    """The undistorted points that were new to the map, kept on disk."""

    def __init__(self, limit: int | None = None) -> None:
        self._spool = Spool(limit)

    def add(self, points: Floats, intensities: Floats) -> None:
        if len(points):
            self._spool.append([np.column_stack([points, intensities])])

    def write(self, path: Path, world_T_map: Floats) -> None:
        """Coordinates are float32, unless they are too large to keep millimetres that way."""
        records = list(self._spool.records)
        far = np.abs(world_T_map[:3, 3]).max() > 4000 or any(
            np.abs(r.read()[0][:, :3]).max() > 4000 for r in records[::50]
        )
        layout = np.dtype(
            [*((axis, "<f8" if far else "<f4") for axis in "xyz"), ("intensity", "<f4")]
        )

        def parts() -> Iterator[NDArray[np.void]]:
            for (rows,) in (record.read() for record in records):
                vertices = np.empty(len(rows), layout)
                vertices["x"], vertices["y"], vertices["z"] = rigid.apply(
                    world_T_map, rows[:, :3]
                ).T
                vertices["intensity"] = rows[:, 3]
                yield vertices

        write_ply(path, layout, _count(records), parts())

    def points(self, world_T_map: Floats, most: int | None = None) -> Floats:
        step = len(self) // most + 1 if most else 1
        parts = [record.read()[0][::step, :3].copy() for record in list(self._spool.records)]
        return rigid.apply(world_T_map, np.concatenate([np.zeros((0, 3)), *parts]))

    def __len__(self) -> int:
        return _count(list(self._spool.records))


def _count(records: list[Record]) -> int:
    return sum(record.layout[0][1][0] for record in records)
