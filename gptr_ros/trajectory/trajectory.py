"""The public face of the Gaussian process: states and covariances at integer nanoseconds."""

import importlib
import os
import warnings
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import NS_PER_S, Bools, Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.trajectory import archive, chain, state
from gptr_ros.trajectory.curve import Curve, sandwich
from gptr_ros.trajectory.motion_model import Group, Jerk, Kinematics, MotionModel, as_jerk
from gptr_ros.trajectory.states import States, as_nanoseconds, pack, unpack

__all__ = ["States", "Trajectory", "as_nanoseconds", "pack", "spliced", "unpack"]

_GRAVITY = 9.80665
_FAR_NS = NS_PER_S  # past the end, from which a state is a mere guess
_CHUNK = 2048  # covariances are interpolated this many at a time, to bound memory


class RelativePose(NamedTuple):
    """The body at one time, in the body's frame at another. The covariance is of rotation and then position."""

    position: Floats
    quat_xyzw: Floats
    covariance: Floats


class Trajectory:
    """A third-order Gaussian process through evenly spaced knots, with white noise on jerk.

    Jacobians and covariances are over 18 errors: rotation (on the right, so in the body frame),
    position, angular velocity, velocity, angular acceleration and acceleration. Any time from the
    first knot on may be asked for; past the last knot the state is propagated.
    """

    sigma: tuple[float, float] | None = None
    """After `fit`, the poses' noise in metres and radians."""
    outliers: Bools | None = None
    """After `fit`, which rows were left out."""

    def __init__(
        self,
        knots: States,
        start_ns: int,
        knot_spacing: float,
        *,
        group: Group = "so3xr3",
        kinematics: Kinematics = "exact",
        angular_jerk: ArrayLike = 1.0,
        linear_jerk: ArrayLike = 1.0,
        covariances: ArrayLike | None = None,
        cross_covariances: ArrayLike | None = None,
        drift_covariances: ArrayLike | None = None,
        end_ns: int | None = None,
    ) -> None:
        """`covariances` (K, 18, 18) and `cross_covariances` (K − 1, 18, 18), from each knot to the
        next, default to zero. So do `drift_covariances` (K, 6, 6): the uncertainty, at each knot, of a
        turn about the origin and a shift of the whole neighbourhood, as odometry accumulates it.
        `end_ns` is where the measurements end, by default the last knot. A jerk is one noise density,
        one for each axis, or a 3×3 covariance with their squares on its diagonal.
        """
        if group not in get_args(Group) or kinematics not in get_args(Kinematics):
            raise InputError(
                f"Unknown model {group!r}, {kinematics!r}: the group is so3xr3 or se3, "
                "and the kinematics exact or approximate."
            )
        if not 0 < knot_spacing < np.inf:
            raise InputError("The knot spacing must be positive.")
        try:
            model = MotionModel(
                knot_spacing, group, kinematics, as_jerk(angular_jerk), as_jerk(linear_jerk)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"The jerk is not usable: {error}.") from error
        self._curve = Curve(model, 0.0, pack(knots))
        count = len(self._curve.knots)
        self._covariances = _blocks(covariances, count, "covariances")
        self._cross_covariances = _blocks(cross_covariances, count - 1, "cross_covariances")
        self._drift_covariances = _blocks(drift_covariances, count, "drift_covariances", 6)
        self.start_ns = int(start_ns)
        self.end_ns = int(self.knot_times_ns[-1] if end_ns is None else end_ns)

    @classmethod
    def fit(
        cls,
        times_ns: ArrayLike,
        position: ArrayLike,
        quat_xyzw: ArrayLike | None = None,
        *,
        sigma: float | tuple[float | None, float | None] | None = None,
        group: Group = "so3xr3",
        kinematics: Kinematics = "exact",
        knot_spacing: float | None = None,
        angular_jerk: ArrayLike | None = None,
        linear_jerk: ArrayLike | None = None,
    ) -> "Trajectory":
        """Through poses, or positions alone. They may have uneven stamps, gaps and outliers.

        `sigma` is their noise in metres, or in metres and radians. What is not given is chosen from the
        data by cross-validation, and can be read from the result.
        """
        fit = importlib.import_module("gptr_ros.batch.fit").fit  # the solver is built on this class
        model = {"group": group, "kinematics": kinematics, "knot_spacing": knot_spacing}
        found: Trajectory = fit(
            times_ns, position, quat_xyzw, sigma, (linear_jerk, angular_jerk), **model
        )
        return found

    def __repr__(self) -> str:
        return (
            f"Trajectory({(self.end_ns - self.start_ns) / NS_PER_S:.3f} s from {self.start_ns} ns, "
            f"{len(self._curve.knots)} knots every {self.knot_spacing:g} s, group={self.group!r}, "
            f"angular_jerk={_rounded(self.angular_jerk)}, linear_jerk={_rounded(self.linear_jerk)})"
        )

    @property
    def group(self) -> Group:
        return self._curve.model.group

    @property
    def kinematics(self) -> Kinematics:
        return self._curve.model.kinematics

    @property
    def knot_spacing(self) -> float:
        """In seconds."""
        return self._curve.model.dt

    @property
    def angular_jerk(self) -> Any:
        """A density in rad/s³/√Hz, three of them, or a 3×3 covariance."""
        return _as_given(self._curve.model.angular_jerk)

    @property
    def linear_jerk(self) -> Any:
        """Likewise, in m/s³/√Hz."""
        return _as_given(self._curve.model.linear_jerk)

    @property
    def knots(self) -> States:
        return unpack(self._curve.knots)

    @property
    def knot_times_ns(self) -> Ints:
        return self.start_ns + np.rint(self._curve.knot_times * NS_PER_S).astype(np.int64)

    def states(self, times_ns: ArrayLike) -> States:
        """A quaternion's sign depends only on its time, and never flips as that goes on."""
        times = self._seconds(times_ns)
        states = unpack(self._curve.states(times))
        nearby = self._knot_quats[self._curve.intervals(times)]
        is_flipped = np.einsum("ni,ni->n", states.quat_xyzw, nearby) < 0
        return replace(states, quat_xyzw=np.where(is_flipped[:, None], -1, 1) * states.quat_xyzw)

    def imu(self, times_ns: ArrayLike) -> tuple[Floats, Floats]:
        """What an ideal gyro and accelerometer on the body read, in rad/s and m/s². The world's z is up."""
        states = self._curve.states(self._seconds(times_ns))
        force = states[:, state.ACCELERATION] + [0, 0, _GRAVITY]
        return states[:, state.OMEGA].copy(), (force[:, None] @ states[:, state.ROTATION])[:, 0]

    def transform(self, times_ns: ArrayLike, points: ArrayLike) -> Floats:
        """Points (N, 3) from the body's frame to the world, each at its own time, or all at one."""
        times, rows = self._seconds(times_ns), np.array(points, dtype=float, ndmin=2)
        if rows.shape[1:] != (3,) or (len(times) != len(rows) and 1 not in (len(times), len(rows))):
            raise InputError(
                f"There are {len(times)} times, and the points have the shape {rows.shape}. "
                "Give (N, 3) points with a time for each, or one for all."
            )
        poses = self._curve.poses(times)
        return (poses[:, state.ROTATION] @ rows[..., None])[..., 0] + poses[:, state.POSITION]

    def relative(self, from_ns: ArrayLike, to_ns: ArrayLike) -> RelativePose:
        """The body at each `to_ns`, seen from the body at `from_ns`. Errors that the two share cancel."""
        ends = np.transpose(np.broadcast_arrays(self._seconds(from_ns), self._seconds(to_ns)))
        first, second = (self._curve.poses(np.ascontiguousarray(times)) for times in ends.T)
        back = np.swapaxes(first[:, state.ROTATION], 1, 2)
        turns = back @ second[:, state.ROTATION]
        shifts = (back @ (second - first)[:, state.POSITION, :, None])[..., 0]
        by_poses = np.zeros((len(ends), 6, 12))
        by_poses[:, :3, :3], by_poses[:, :3, 6:9] = -np.swapaxes(turns, 1, 2), np.eye(3)
        by_poses[:, 3:, :3], by_poses[:, 3:, 3:6], by_poses[:, 3:, 9:] = (
            rigid.hat(shifts),
            -back,
            back,
        )
        joint = np.reshape([self._chain.of_two_poses(times) for times in ends], (-1, 12, 12))
        return RelativePose(
            shifts, rigid.unbroken(rigid.quat_from_rotation(turns)), sandwich(by_poses, joint)
        )

    def sample(
        self, count: int = 1, seed: int | np.random.Generator | None = None
    ) -> list["Trajectory"]:
        """Trajectories whose knots are drawn from the posterior."""
        return list(map(self._with_knots, self._chain.draw(count, np.random.default_rng(seed))))

    def _with_knots(
        self, knots: Floats, covariances: Floats | None = None, cross: Floats | None = None
    ) -> "Trajectory":
        model = self._curve.model
        return Trajectory(
            unpack(knots),
            self.start_ns,
            model.dt,
            group=model.group,
            kinematics=model.kinematics,
            angular_jerk=model.angular_jerk,
            linear_jerk=model.linear_jerk,
            covariances=covariances,
            cross_covariances=cross,
            end_ns=self.end_ns if len(knots) == len(self._curve.knots) else None,
        )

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

    @cached_property
    def _knot_quats(self) -> Floats:
        return self.knots.quat_xyzw

    @cached_property
    def _chain(self) -> chain.Chain:
        return chain.Chain(
            self._curve, self._covariances, self._cross_covariances, self._drift_covariances
        )

    def _seconds(self, times_ns: ArrayLike) -> Floats:
        times = as_nanoseconds(times_ns)
        offsets = times - self.start_ns
        if (offsets < 0).any():
            raise InputError(
                f"Time {times.min()} ns is before the trajectory, which starts at {self.start_ns} ns."
            )
        if (beyond_ns := times.max(initial=self.end_ns) - self.end_ns) > max(
            _FAR_NS, self.knot_spacing * NS_PER_S
        ):
            warnings.warn(
                f"A time is {beyond_ns / NS_PER_S:.1f} s past the trajectory's end, where the state is "
                "extrapolated and may be far off. Ask for times up to `end_ns`, or see `covariances`.",
                stacklevel=3,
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
    whole = later._with_knots(np.vstack([states, later._curve.knots]))
    whole.end_ns = later.end_ns
    whole.start_ns = later.start_ns - round(count * model.dt * NS_PER_S)
    whole._covariances = np.vstack([sandwich(jacobians, covariances), later._covariances])
    whole._cross_covariances = np.vstack([cross, later._cross_covariances])
    drifts = earlier._drift_covariances[rows]  # what has drifted stays so
    whole._drift_covariances = np.vstack(
        [drifts, later._drift_covariances + drifts[-1:].sum(axis=0)]
    )
    return whole


def _as_given(jerk: Jerk) -> Any:
    return jerk if isinstance(jerk, float) else np.reshape(jerk, (3, 3) if len(jerk) == 9 else 3)


def _rounded(jerk: Any) -> str:
    return np.array2string(np.asarray(jerk), precision=3, separator=", ").replace("\n", "")


def _blocks(values: ArrayLike | None, count: int, name: str, size: int = 18) -> Floats:
    blocks = np.zeros((count, size, size)) if values is None else np.array(values, dtype=float)
    if blocks.shape != (count, size, size):
        raise InputError(
            f"`{name}` must have the shape ({count}, {size}, {size}), not {blocks.shape}."
        )
    return blocks
