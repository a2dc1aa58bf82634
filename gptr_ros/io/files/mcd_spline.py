"""MCD's continuous ground truth, spline.csv. Its rows are control points of a uniform B-spline, not poses."""

import re
from pathlib import Path

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import InputError
from gptr_ros.messages.poses import Poses, usable_poses
from gptr_ros.tables.text import read_table
from gptr_ros.tables.times import parse_times

_HEADER = re.compile(r"Dt: *(\d*\.?\d+(?:e-?\d+)?)\W+Order: *(\d{1,9})", re.I)
_HIGHEST_ORDER = 20  # MCD's is 6
_POSES_PER_KNOT = 2


def is_spline(text: str) -> bool:
    return text.lstrip('# "').lower().startswith("dt:")


def read_spline(path: Path, header: str) -> Poses:
    """Poses over the span in which every control point that bears on them is known."""
    if not (match := _HEADER.search(header)):
        raise InputError(
            f"{path} does not begin like `Dt: 0.025, Order: 6`. Restore its first line."
        )
    step, order, table = float(match[1]), int(match[2]), read_table(path)
    controls = table.numbers(range(2, 9), "an index, a time, x, y, z and a quaternion")
    times_ns = np.array(parse_times(table, 1)[0])
    if not 2 <= order <= min(len(controls), _HIGHEST_ORDER):
        raise InputError(
            f"{path} has {len(controls)} control points, which make no spline of order {order}. Download it again."
        )
    is_on_time = np.r_[True, np.abs(np.diff(times_ns) / NS_PER_S - step) < step / 2]
    lengths = np.hypot.reduce(controls[:, 3:], axis=1)
    is_sound = is_on_time & np.isfinite(controls).all(axis=1) & (lengths > 0.1) & (lengths < 10)
    if not is_sound.all():
        raise InputError(
            f"{path}, line {table.lines[is_sound.argmin()]}: expected a control pose {step} s after the last. "
            "Download it again."
        )
    knots = np.arange((len(controls) - order + 1) * _POSES_PER_KNOT) / _POSES_PER_KNOT
    stamps = times_ns[0] + np.round(knots * step * NS_PER_S).astype(np.int64)
    return usable_poses(stamps.tolist(), _evaluate(controls, order, knots), str(path))


def _evaluate(controls: Floats, order: int, knots: Floats) -> Floats:
    """Positions blend linearly, and rotations cumulatively (Sommer et al., CVPR 2020). Time is in knots."""
    from scipy.interpolate import BSpline
    from scipy.spatial.transform import Rotation

    first = knots.astype(int)
    weights = BSpline.design_matrix(knots - first, np.arange(1 - order, order + 1), order - 1)
    cumulative = np.cumsum(weights.toarray()[:, ::-1], axis=1)[:, ::-1]
    rotations = Rotation.from_quat(controls[:, 3:])
    turns = (rotations[:-1].inv() * rotations[1:]).as_rotvec()
    shifts = np.diff(controls[:, :3], axis=0)
    position, rotation = controls[first, :3], rotations[first]
    for j in range(1, order):
        position += cumulative[:, j, None] * shifts[first + j - 1]
        rotation = rotation * Rotation.from_rotvec(cumulative[:, j, None] * turns[first + j - 1])
    return np.column_stack([position, rotation.as_quat()])
