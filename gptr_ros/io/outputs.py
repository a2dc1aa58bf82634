"""The files of a run. Poses are streamed as they come; everything else appears whole or not at all."""

import io
import itertools
import json
import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.estimation.result import OwnPath
from gptr_ros.files import Record, Spool, append, replacing
from gptr_ros.geometry import rigid
from gptr_ros.io.point_files import write_ply
from gptr_ros.io.poses import Poses, write_tum
from gptr_ros.trajectory import state
from gptr_ros.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)

PERIOD_NS = NS_PER_S // 100
_NAMES = (
    "trajectory.tum",
    "trajectory_*.tum",
    "online.tum",
    "trajectory.npz",
    "summary.json",
    "report.html",
    "map.ply",
    "camchain-imucam.yaml",
    "imu.yaml",
    "calibration.json",
    "preset.yaml",
    "registered.ply",
)


def prepare_folder(folder: Path) -> None:
    """Create it, and set aside what an earlier run left there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if earlier := [path for pattern in _NAMES for path in folder.glob(pattern)]:
            aside = next(
                p for n in itertools.count(1) if not (p := folder / f"previous-{n}").exists()
            )
            aside.mkdir()
            for path in earlier:
                path.rename(aside / path.name)
            log.info("Moved the earlier result to %s.", aside)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from error


def poses_of(times_ns: Ints, states: Floats) -> Poses:
    return Poses(
        times_ns, states[:, state.POSITION], rigid.quat_from_rotation(states[:, state.ROTATION])
    )


def append_poses(path: Path, poses: Poses) -> None:
    write_tum(lines := io.BytesIO(), poses)
    append(path, lines.getvalue())


def sample_times(trajectory: Trajectory, period_ns: int = PERIOD_NS) -> Ints:
    if (count := (trajectory.end_ns - trajectory.start_ns) // period_ns) > limits.EXPORTED_STATES:
        raise InputError(
            f"That would be {count:.3g} states, and the most is {limits.EXPORTED_STATES:.0e}. Lower the rate."
        )
    return np.arange(trajectory.start_ns, trajectory.end_ns + 1, period_ns, dtype=np.int64)


def write_trajectory(folder: Path, trajectory: Trajectory, lidars: Mapping[str, OwnPath]) -> None:
    trajectory.save(folder / "trajectory.npz")
    times = sample_times(trajectory)
    parts = np.array_split(times, len(times) // 5000 + 1)
    with replacing(folder / "trajectory.tum") as file:
        for part in parts:
            states = trajectory.states(part)
            write_tum(file, Poses(part, states.position, states.quat_xyzw))
    for name, path in lidars.items():
        with replacing(folder / f"trajectory_{re.sub(r'[^A-Za-z0-9_.-]', '_', name)}.tum") as file:
            for part in parts:
                write_tum(file, poses_of(part, path.poses((part - trajectory.start_ns) / NS_PER_S)))


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    with replacing(folder / "summary.json") as file:
        file.write(
            json.dumps(summary, indent=2, default=lambda value: value.tolist()).encode() + b"\n"
        )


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

    def sample(self, count: int, world_T_map: Floats) -> Floats:
        step = len(self) // count + 1
        parts = [record.read()[0][::step, :3].copy() for record in self._spool.records]
        return rigid.apply(world_T_map, np.concatenate([np.zeros((0, 3)), *parts]))

    def __len__(self) -> int:
        return _count(list(self._spool.records))


def _count(records: list[Record]) -> int:
    return sum(record.layout[0][1][0] for record in records)
