"""A trajectory's states at chosen times, as TUM, EuRoC, KITTI or CSV text."""

import logging
from pathlib import Path
from typing import IO

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.io.files.kitti_poses import write_kitti
from gptr_ros.io.files.poses import seconds_text, write_tum
from gptr_ros.messages.poses import Poses
from gptr_ros.tables.text import read_table
from gptr_ros.tables.times import parse_times
from gptr_ros.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)

_ERRORS = [f"{kind}{axis}" for kind in ("r", "", "w", "v", "alpha", "a") for axis in "xyz"]
_EUROC = (
    "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z [],"
    "v_RS_R_x [m s^-1],v_RS_R_y [m s^-1],v_RS_R_z [m s^-1]"
)


def read_times(path: Path, trajectory: Trajectory) -> Ints:
    """Those of a table's times that the trajectory covers."""
    times = np.array(parse_times(read_table(path).without_index())[0], dtype=np.int64)
    covered = (times >= trajectory.start_ns) & (times <= trajectory.end_ns)
    span = f"{seconds_text(trajectory.start_ns)} to {seconds_text(trajectory.end_ns)} s"
    if not covered.any():
        raise InputError(
            f"No time in {path} lies within the trajectory, {span}. Use times on its clock."
        )
    if not covered.all():
        log.warning(
            "Left out %d times beyond the trajectory, %s.", np.count_nonzero(~covered), span
        )
    return times[covered]


def export(
    trajectory: Trajectory, times_ns: Ints, layout: str, covariance: bool, file: IO[bytes]
) -> None:
    """CSV has each error's σ and, with `covariance`, the upper triangle of the 18×18 matrix."""
    upper = np.triu_indices(18)
    if layout == "csv":
        names = [
            "time",
            "x",
            "y",
            "z",
            "qx",
            "qy",
            "qz",
            "qw",
            *_ERRORS[6:],
            *(f"sigma_{e}" for e in _ERRORS),
        ]
        names += [
            f"cov_{_ERRORS[i]}_{_ERRORS[j]}" for i, j in zip(*upper, strict=True)
        ] * covariance
        file.write(",".join(names).encode() + b"\n")
    elif layout == "euroc":
        file.write(_EUROC.encode() + b"\n")

    for part in np.array_split(times_ns, len(times_ns) // 2000 + 1):
        s = trajectory.states(part)
        if layout == "tum":
            write_tum(file, Poses(part, s.position, s.quat_xyzw))
        elif layout == "kitti":
            write_kitti(file, s.rotation, s.position)
        elif layout == "euroc":
            _write_rows(
                file,
                list(map(str, part)),
                [s.position, np.roll(s.quat_xyzw, 1, axis=1), s.velocity],
            )
        else:
            spread = trajectory.covariances(part)
            columns = [
                s.position,
                s.quat_xyzw,
                s.angular_velocity,
                s.velocity,
                s.angular_acceleration,
                s.acceleration,
            ]
            columns.append(np.sqrt(np.maximum(np.diagonal(spread, axis1=1, axis2=2), 0)))
            columns += [spread[:, upper[0], upper[1]]] * covariance
            _write_rows(file, list(map(seconds_text, part.tolist())), columns)


def _write_rows(file: IO[bytes], stamps: list[str], columns: list[Floats]) -> None:
    for stamp, row in zip(stamps, np.hstack(columns).tolist(), strict=True):
        file.write(",".join([stamp, *(f"{value:.12g}" for value in row)]).encode() + b"\n")
