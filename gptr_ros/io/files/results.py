"""The files of a run. Poses are streamed as they come; everything else appears whole or not at all."""

import io
import itertools
import json
import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.disk import append, replacing
from gptr_ros.errors import InputError
from gptr_ros.estimation.snapshot import OwnPath
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import write_tum
from gptr_ros.messages.poses import Poses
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
    "rays.npz",
    "camchain-imucam.yaml",
    "imu.yaml",
    "calibration.json",
    "preset.yaml",
    "rig.yaml",
    "rig.urdf",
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


def is_own_file(path: Path) -> bool:
    """Whether it lies in a run's folder, under a name that a run writes."""
    if not any(path.with_name(name).exists() for name in ("trajectory.npz", "summary.json")):
        return False
    lidars = []
    with suppress(OSError, KeyError, TypeError, ValueError):
        sensors = json.loads(path.with_name("summary.json").read_bytes())["sensors"]
        lidars = [own_path_name(name) for name in sensors]
    return path.name in (*_NAMES, *lidars)


def poses_of(times_ns: Ints, states: Floats, after: Poses | None = None) -> Poses:
    return Poses(
        times_ns,
        states[:, state.POSITION],
        rigid.unbroken(
            rigid.quat_from_rotation(states[:, state.ROTATION]), after and after.quats_xyzw
        ),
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
        with replacing(folder / own_path_name(name)) as file:
            poses = None
            for part in parts:
                poses = poses_of(part, path.poses((part - trajectory.start_ns) / NS_PER_S), poses)
                write_tum(file, poses)


def own_path_name(lidar: str) -> str:
    return f"trajectory_{re.sub(r'[^A-Za-z0-9_.-]', '_', lidar)}.tum"


def write_poses(path: Path, poses: Poses) -> None:
    with replacing(path) as file:
        write_tum(file, poses)


def as_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, default=lambda value: value.tolist())


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    with replacing(folder / "summary.json") as file:
        file.write(as_json(summary).encode() + b"\n")
