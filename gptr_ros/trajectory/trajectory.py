"""The public face of the Gaussian process: states and covariances at integer nanoseconds."""

import copy
import os
from dataclasses import dataclass, fields
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.trajectory import archive, state
from gptr_ros.trajectory.curve import Curve, sandwich
from gptr_ros.trajectory.motion_model import Group, Kinematics, MotionModel

_CHUNK = 2048  # covariances are interpolated this many at a time, to bound memory


@dataclass(frozen=True)
class States:
    """N states, one a row. The quaternion takes body coordinates to the world.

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


class Trajectory:
    """A third-order Gaussian process through evenly spaced knots, with white noise on jerk.

    Jacobians and covariances are over 18 errors: rotation (on the right, so in the body frame),
    position, angular velocity, velocity, angular acceleration and acceleration. Any time from the
    first knot on may be asked for; past the last knot the state is propagated.
    """

    def __init__(
        self,
        knots: States,
        start_ns: int,
        knot_spacing: float,
        *,
        group: Group = "so3xr3",
        kinematics: Kinematics = "exact",
        angular_jerk: float = 1.0,
        linear_jerk: float = 1.0,
        covariances: ArrayLike | None = None,
        cross_covariances: ArrayLike | None = None,
        drift_covariances: ArrayLike | None = None,
        end_ns: int | None = None,
    ) -> None:
        """`covariances` (K, 18, 18) and `cross_covariances` (K − 1, 18, 18), from each knot to the
        next, default to zero. So do `drift_covariances` (K, 6, 6): the uncertainty, at each knot, of a
        turn about the origin and a shift of the whole neighbourhood, as odometry accumulates it.
        `end_ns` is where the measurements end, by default the last knot.
        """
        if group not in get_args(Group) or kinematics not in get_args(Kinematics):
            raise InputError(
                f"Unknown model {group!r}, {kinematics!r}: the group is so3xr3 or se3, "
                "and the kinematics exact or approximate."
            )
        if not all(0 < value < np.inf for value in (knot_spacing, angular_jerk, linear_jerk)):
            raise InputError("The knot spacing and the jerk densities must be positive.")
        model = MotionModel(knot_spacing, group, kinematics, angular_jerk, linear_jerk)
        self._curve = Curve(model, 0.0, pack(knots))
        count = len(self._curve.knots)
        self._covariances = _blocks(covariances, count, "covariances")
        self._cross_covariances = _blocks(cross_covariances, count - 1, "cross_covariances")
        self._drift_covariances = _blocks(drift_covariances, count, "drift_covariances", 6)
        self.start_ns = int(start_ns)
        self.end_ns = int(self.knot_times_ns[-1] if end_ns is None else end_ns)

    @property
    def knots(self) -> States:
        return unpack(self._curve.knots)

    @property
    def knot_times_ns(self) -> Ints:
        return self.start_ns + np.rint(self._curve.knot_times * NS_PER_S).astype(np.int64)

    def states(self, times_ns: ArrayLike) -> States:
        return unpack(self._curve.states(self._seconds(times_ns)))

    def covariances(self, times_ns: ArrayLike) -> Floats:
        """(N, 18, 18)"""
        times = self._seconds(times_ns)
        result = np.empty((len(times), 18, 18))
        for first in range(0, len(times), _CHUNK):
            part = slice(first, first + _CHUNK)
            result[part] = self._curve.covariances(
                times[part], self._covariances, self._cross_covariances
            )
            drift = self._drift_covariances[self._curve.intervals(times[part])]
            result[part] += sandwich(state.by_world_motion(self._curve.states(times[part])), drift)
        return result

    def jacobians(self, times_ns: ArrayLike) -> tuple[Ints, Floats]:
        """For each time, a knot k and the state's 18×36 Jacobian by knots k and k + 1."""
        times = self._seconds(times_ns)
        return self._curve.intervals(times), self._curve.jacobians(times)

    def motion_prior(self) -> tuple[Floats, Floats]:
        """Each interval's 18 whitened residuals, and their 18×36 Jacobian by its two knots."""
        whitener = self._curve.model.whitener()
        residuals = self._curve.variables[:-6].reshape(-1, 36) @ whitener.T
        return residuals, whitener @ self._curve.local_by_knots[:-1]

    def save(self, path: str | os.PathLike[str]) -> None:
        model = self._curve.model
        archive.write(
            path,
            **vars(self.knots),
            start_ns=self.start_ns,
            end_ns=self.end_ns,
            knot_spacing=model.dt,
            group=model.group,
            kinematics=model.kinematics,
            angular_jerk=model.angular_jerk,
            linear_jerk=model.linear_jerk,
            covariances=self._covariances,
            cross_covariances=self._cross_covariances,
            drift_covariances=self._drift_covariances,
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Trajectory":
        entries = archive.read(path)
        try:
            knots = States(*(entries.pop(field.name) for field in fields(States)))
            return cls(knots, **entries)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is damaged ({error}). Write it again with `gptr run`."
            ) from error

    def _seconds(self, times_ns: ArrayLike) -> Floats:
        times = as_nanoseconds(times_ns)
        offsets = times - self.start_ns
        if (offsets < 0).any():
            raise InputError(
                f"Time {times.min()} ns is before the trajectory, which starts at {self.start_ns} ns."
            )
        return offsets / NS_PER_S


def spliced(earlier: Trajectory, later: Trajectory, old_T_body: Floats) -> Trajectory:
    """The earlier one up to the later one's start, which lies on its grid of knots. It is propagated over a gap."""
    model = later._curve.model
    count = round((later.start_ns - earlier.start_ns) / NS_PER_S / model.dt)
    times = model.dt * np.arange(count)
    rows = np.minimum(np.arange(count), len(earlier._covariances) - 1)
    states, jacobians = state.change_body(earlier._curve.states(times), old_T_body)
    covariances, cross = earlier._covariances[rows], np.zeros((count, 18, 18))
    beyond = slice(len(earlier._covariances), None)
    if len(times[beyond]):
        covariances[beyond] = earlier._curve.covariances(
            times[beyond], earlier._covariances, earlier._cross_covariances
        )
    shared = min(count - 1, len(earlier._cross_covariances))
    cross[:shared] = (
        jacobians[:shared]
        @ earlier._cross_covariances[:shared]
        @ np.swapaxes(jacobians[1 : shared + 1], 1, 2)
    )
    whole = copy.copy(later)
    whole.start_ns = later.start_ns - round(count * model.dt * NS_PER_S)
    whole._curve = Curve(model, 0.0, np.vstack([states, later._curve.knots]))
    whole._covariances = np.vstack([sandwich(jacobians, covariances), later._covariances])
    whole._cross_covariances = np.vstack([cross, later._cross_covariances])
    drifts = earlier._drift_covariances[rows]  # what has drifted stays so
    whole._drift_covariances = np.vstack(
        [drifts, later._drift_covariances + drifts[-1:].sum(axis=0)]
    )
    return whole


def as_nanoseconds(times_ns: ArrayLike) -> Ints:
    times = np.ravel(times_ns)
    if times.size and times.dtype.kind not in "iu":
        raise InputError(f"Times are integer nanoseconds, not {times.dtype}. Round them to int64.")
    return times.astype(np.int64)


def unpack(states: Floats) -> States:
    vectors = np.swapaxes(states[:, state.POSITION :], 0, 1).copy()
    return States(rigid.quat_from_rotation(states[:, state.ROTATION]), *vectors)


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


def _blocks(values: ArrayLike | None, count: int, name: str, size: int = 18) -> Floats:
    blocks = np.zeros((count, size, size)) if values is None else np.asarray(values, dtype=float)
    if blocks.shape != (count, size, size):
        raise InputError(
            f"`{name}` must have the shape ({count}, {size}, {size}), not {blocks.shape}."
        )
    return blocks
