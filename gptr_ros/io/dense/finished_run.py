"""What a run's folder says of where each sensor was."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.geometry.geodesy import DATUM_KEYS
from gptr_ros.io.files.clouds import Earth
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.files.results import own_path_name
from gptr_ros.io.files.settings import settings_from
from gptr_ros.tables.text import read_text
from gptr_ros.trajectory.trajectory import Trajectory


class FinishedRun:
    def __init__(self, source: Path) -> None:
        """From the folder, or its trajectory.npz."""
        path = source / "trajectory.npz" if source.is_dir() else source
        self.trajectory, self.folder = Trajectory.load(path), path.parent
        try:
            self.summary: dict[str, Any] = json.loads(read_text(self.folder / "summary.json"))
            self.sensors = {name: s["topic"] for name, s in self.summary["sensors"].items()}
            """Their topics, by name."""
            self.settings = settings_from(None, self.summary["settings"])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{self.folder / 'summary.json'} is not the summary of a run. Give the folder that `gptr run` wrote."
            ) from error

    @property
    def earth(self) -> Earth | None:
        """GNSS that only aided the run has a frame of its own in the world."""
        for entry in self.summary, *self.summary.get("frames", {}).values():
            if datum := entry.get("datum"):
                world_T_enu = rigid.transform_from_xyz_rpy(entry.get("xyz_rpy", np.zeros(6)))
                place = np.array([float(datum[key]) for key in DATUM_KEYS])
                return Earth(place, rigid.invert(world_T_enu))
        return None

    def estimated(self, parameter: str, otherwise: Any) -> Floats:
        found = self.summary.get("parameters", {}).get(parameter, {})
        return np.atleast_1d(np.array(found.get("value", otherwise), float))

    def covers(self, times_ns: Any) -> Any:
        return (times_ns >= self.trajectory.start_ns) & (times_ns <= self.trajectory.end_ns)

    def world_T_body(self, time_ns: int) -> Floats:
        states = self.trajectory.states([time_ns])
        return rigid.transform(states.rotation[0], states.position[0])

    def mounts(self, lidar: str, is_first: bool) -> tuple[Ints, Floats] | None:
        """body_T_lidar at some times. Of several LiDARs, each has its own trajectory, as a mount may slip."""
        if (path := self.folder / own_path_name(lidar)).exists():
            own = read_poses(path).rows(slice(None, None, 10))
            body = self.trajectory.states(own.times_ns.clip(self.trajectory.start_ns))
            body_R_world = np.swapaxes(body.rotation, 1, 2)
            mounts = np.tile(np.eye(4), (len(own.times_ns), 1, 1))
            mounts[:, :3, :3] = body_R_world @ rigid.rotation_from_quat(own.quats_xyzw)
            mounts[:, :3, 3:] = body_R_world @ (own.positions - body.position)[..., None]
            return own.times_ns, mounts
        on_imu = self.summary.get("lidar_mount", {}).get("xyz_rpy", np.zeros(6))
        on_first = np.zeros(6) if is_first else None
        if (
            on_first := self.summary.get("mounts", {}).get(lidar, {}).get("xyz_rpy", on_first)
        ) is None:
            return None
        mount = rigid.transform_from_xyz_rpy(on_imu) @ rigid.transform_from_xyz_rpy(on_first)
        return np.array([self.trajectory.start_ns]), mount[None]
