"""States as users see them: named arrays, a row a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.trajectory import state

_PREFIXES = "q", "", "w", "v", "dw", "a"


@dataclass(frozen=True)
class States:
    """N states, one a row. The quaternion takes body coordinates to the world, and keeps its sign from row to row.

    Angular velocity and acceleration are in the body frame; the rest is in the world frame.
    """

    quat_xyzw: Floats
    position: Floats
    angular_velocity: Floats
    velocity: Floats
    angular_acceleration: Floats
    acceleration: Floats

    @property
    def rotation(self) -> Floats:
        """world_R_body, (N, 3, 3)."""
        return rigid.rotation_from_quat(self.quat_xyzw)

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: Any) -> "States":
        """By a slice, a mask or indices. One index gives one row."""
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return States(*(np.asarray(values)[chosen] for values in vars(self).values()))

    def columns(self) -> dict[str, Floats]:
        """For `pandas.DataFrame`: qx to qw, x, y, z, and likewise wx, vx, dwx and ax."""
        return {
            prefix + axis: column
            for prefix, values in zip(_PREFIXES, vars(self).values(), strict=True)
            for axis, column in zip("xyzw", np.transpose(values), strict=False)
        }


def as_nanoseconds(times_ns: ArrayLike) -> Ints:
    times = np.ravel(times_ns)
    if times.dtype.kind == "M":
        if np.isnat(times).any():
            raise InputError("A time is NaT. Leave such rows out.")
        return times.astype("datetime64[ns]").astype(np.int64)
    if times.size and times.dtype.kind not in "iu":
        raise InputError(
            f"Times are integer nanoseconds or datetime64, not {times.dtype}. "
            "From seconds, take np.rint(seconds * 1e9).astype(np.int64)."
        )
    return times.astype(np.int64)


def unpack(states: Floats) -> States:
    vectors = np.swapaxes(states[:, state.POSITION :], 0, 1).copy()
    return States(rigid.unbroken(rigid.quat_from_rotation(states[:, state.ROTATION])), *vectors)


def pack(states: States) -> Floats:
    quat, *vectors = (np.asarray(value, dtype=float) for value in vars(states).values())
    count = len(np.atleast_2d(quat))
    if not count or quat.shape != (count, 4) or any(v.shape != (count, 3) for v in vectors):
        raise InputError("Knots need a (K, 4) quaternion and five (K, 3) vectors, with K ≥ 1.")
    if not (np.isfinite(np.hstack([quat, *vectors])).all() and quat.any(axis=1).all()):
        raise InputError("Knots must be finite, with no zero quaternion.")
    return np.ascontiguousarray(
        np.hstack([rigid.rotation_from_quat(quat), np.stack(vectors, axis=1)])
    )
