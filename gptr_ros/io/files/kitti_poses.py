"""KITTI's poses: the top three rows of a 4×4 matrix to a line, whose times are kept elsewhere."""

import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.messages.poses import Poses, usable_poses
from gptr_ros.tables.text import Table, read_table, read_text
from gptr_ros.tables.times import parse_times
from gptr_ros.tables.yaml_files import checked_transform

log = logging.getLogger(__name__)

ScanTimes = Callable[[int], list[int]]  # the stamps of that many scans, or none

_ROUNDING = 0.02  # of a rotation that was written with two or three digits


def kitti_poses(table: Table, scan_times: ScanTimes | None) -> Poses | None:
    """None if the rows are no matrices. A time or a frame's number may come first, and the fourth row last."""
    if (width := len(table.rows[0])) not in (12, 13, 16, 17):
        return None
    first = width % 2
    matrices = table.numbers(range(first, first + 12), f"{width} numbers").reshape(-1, 3, 4)
    rotations = np.nan_to_num(matrices[:, :, :3]).clip(-2, 2)
    misfits = np.abs(rotations @ rotations.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
    is_rigid = (misfits < _ROUNDING) & (np.linalg.det(rotations) > 0)
    if is_rigid.mean() < 0.5:
        return None
    if not is_rigid.all():
        raise InputError(
            f"{table.path}, line {table.lines[is_rigid.argmin()]}: this KITTI pose is no rigid transform. Correct it."
        )
    beside = _times_file(table.path)
    is_numbered = first and all(cell.isdecimal() and len(cell) < 7 for cell in table.cells(0))
    if first and not is_numbered:
        stamps = parse_times(table, 0)[0]
    else:
        stamps = parse_times(read_table(beside).without_index())[0] if beside else []
        if is_numbered:
            stamps = [stamps[i] for i in map(int, table.cells(0)) if i < len(stamps)]
        if len(stamps) != len(matrices) and scan_times:
            stamps = scan_times(len(matrices))
        if len(stamps) != len(matrices):
            raise InputError(
                f"{table.path} holds {len(matrices)} poses in KITTI's format, which has no times. "
                "Put a times.txt with as many lines beside it, or give a recording of as many scans."
            )
    if beside and (camera_T_lidar := _camera_mount(table.path, beside)) is not None:
        matrices = rigid.invert(camera_T_lidar)[:3, :3] @ (matrices @ camera_T_lidar)
        matrices[:, :, 3] += rigid.invert(camera_T_lidar)[:3, 3]
    quats = rigid.quat_from_rotation(matrices[:, :, :3])
    return usable_poses(stamps, np.hstack([matrices[:, :, 3], quats]), str(table.path))


def write_kitti(file: IO[bytes], rotations: Floats, positions: Floats) -> None:
    np.savetxt(file, np.dstack([rotations, positions]).reshape(-1, 12), "%.12e")


def _times_file(path: Path) -> Path | None:
    """The benchmark keeps poses/00.txt apart from sequences/00/times.txt."""
    folders = path.absolute().parent.parent / "sequences" / path.stem, path.parent
    return next((file for f in folders if (file := f / "times.txt").is_file()), None)


def _camera_mount(path: Path, times: Path) -> Floats | None:
    """The benchmark's own poses are the left camera's."""
    calibration = times.with_name("calib.txt")
    if not (re.fullmatch(r"\d\d|poses", path.stem) and calibration.is_file()):
        return None
    if not (found := re.search(r"(?m)^Tr:(.*)", read_text(calibration))):
        return None
    log.info("Moved the poses of %s from the camera to the LiDAR, by %s.", path, calibration)
    return checked_transform([*found[1].split(), 0, 0, 0, 1], f"Tr in {calibration}")
