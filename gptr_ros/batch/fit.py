"""A trajectory through poses. Cross-validation chooses the noise and the jerk, and one batch solve follows."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import NS_PER_S, Bools, Floats
from gptr_ros.batch.smoother import Smoother
from gptr_ros.batch.solve import solve
from gptr_ros.errors import InputError
from gptr_ros.factors.pose import Pose
from gptr_ros.geometry import rigid
from gptr_ros.trajectory import state
from gptr_ros.trajectory.states import as_nanoseconds, unpack
from gptr_ros.trajectory.trajectory import Trajectory

_FEWEST = 4  # poses
_LEAST_SIGMA = 1e-7  # metres or radians, for poses that have no noise
_KNOTS_A_RADIAN = 1.2  # of the bandwidth; more would only add work
_STIFFEST = 0.03  # radians a knot; a stiffer prior would drown the poses in rounding
_OVER_SPIN = 2.0  # the bandwidth that passes a sine, in its own frequencies
_MOST_KNOTS = 2_000_000


class _Tuning(NamedTuple):
    """Of position, or of attitude."""

    sigma: float
    bandwidth: float

    @classmethod
    def of(cls, smoother: Smoother, used: Bools, sigma: float | None) -> "_Tuning":
        bandwidth = smoother.bandwidth(used)
        if sigma is None:
            fitted = smoother.states(bandwidth, used)[used, :, 0] - smoother.values[used]
            # Leaving a sample out widens its residual by as much as the fit narrows it.
            left_out = smoother.misses(bandwidth, used, block=1)[used]
            sigma = float(np.sqrt(np.mean(np.linalg.norm(fitted, axis=1) * left_out) / 3))
            sigma = max(sigma, _LEAST_SIGMA)
        return cls(sigma, bandwidth)

    def jerk(self, step: float, knot_spacing: float) -> float:
        """For samples this many seconds apart. Attitudes that were not given have any."""
        bandwidth = max(self.bandwidth, _STIFFEST * step / knot_spacing)
        return (
            float(np.clip(self.sigma * bandwidth**3 / step**2.5, 1e-8, 1e8))
            if self.sigma < np.inf
            else 1.0
        )


def fit(
    times_ns: ArrayLike,
    position: ArrayLike,
    quat_xyzw: ArrayLike | None,
    sigma: Any,
    jerks: tuple[ArrayLike | None, ArrayLike | None],
    knot_spacing: float | None,
    **model: Any,
) -> Trajectory:
    """As `Trajectory.fit`. The `jerks` are the linear and the angular one."""
    stamps, poses, is_valid = _checked(times_ns, position, quat_xyzw)
    sigmas = _checked_sigmas(sigma)
    rows = np.flatnonzero(is_valid)[np.argsort(stamps[is_valid], kind="stable")]
    start_ns, poses = int(stamps[rows[0]]), poses[rows]
    times = (stamps[rows] - start_ns) / NS_PER_S
    path, entries = (
        Smoother(times, poses[:, state.POSITION]),
        Smoother(times, poses[:, :3].reshape(-1, 9)),
    )
    used = path.inliers() & (True if quat_xyzw is None else entries.inliers())
    linear = _Tuning.of(path, used, sigmas[0])
    angular, of_entries = _Tuning(np.inf, linear.bandwidth), linear.bandwidth
    if quat_xyzw is not None:
        turned = Smoother(times[used], _unrolled(poses[used, state.ROTATION]))
        angular = _Tuning.of(turned, used[used], sigmas[1])
        # A steady spin is smooth in its angle, but the matrix's entries swing at its rate.
        spin = np.median(np.linalg.norm(np.diff(turned.values, axis=0), axis=1))
        of_entries = max(angular.bandwidth, _OVER_SPIN * float(spin))

    if knot_spacing is None:
        widest = max(linear.bandwidth, of_entries)
        knot_spacing = float(f"{path.step / min(_KNOTS_A_RADIAN * widest, 1):.2g}")
        knot_spacing = min(knot_spacing, times[-1] / 2)
    if not (knot_spacing > 0 and times[-1] / knot_spacing < _MOST_KNOTS):
        raise InputError(
            f"The poses span {times[-1]:.6g} s, which knots every {knot_spacing:g} s cannot cover. "
            "Look for a stray stamp, or give a positive and larger knot_spacing."
        )
    at = knot_spacing * np.arange(np.ceil(times[-1] / knot_spacing - 1e-9) + 1)
    knots = state.at_rest(len(at))
    linear_rows = [state.POSITION, state.VELOCITY, state.ACCELERATION]
    knots[:, linear_rows] = np.swapaxes(path.states(linear.bandwidth, used, at), 1, 2)
    if quat_xyzw is not None:
        _set_attitudes(knots, entries.states(of_entries, used, at))
    guess = Trajectory(
        unpack(knots),
        start_ns,
        knot_spacing,
        linear_jerk=linear.jerk(path.step, knot_spacing) if jerks[0] is None else jerks[0],
        angular_jerk=angular.jerk(path.step, knot_spacing) if jerks[1] is None else jerks[1],
        end_ns=int(stamps[rows[-1]]),
        **model,
    )
    measured = Pose(times[used], poses[used], np.repeat([angular.sigma, linear.sigma], 3))
    trajectory = solve(guess, [measured], tolerance=1e-5 * len(times)).trajectory
    trajectory.sigma, trajectory.outliers = (
        (linear.sigma, angular.sigma),
        np.ones(len(stamps), bool),
    )
    trajectory.outliers[rows[used]] = False
    return trajectory


def _checked(
    times_ns: ArrayLike, position: ArrayLike, quat_xyzw: ArrayLike | None
) -> tuple[Any, Floats, Bools]:
    """Stamps, poses, and which are there: motion capture gives NaN or a zero quaternion while it sees nothing."""
    stamps = as_nanoseconds(times_ns)
    try:
        places = np.array(position, dtype=float)
        quats = (
            np.tile([0.0, 0, 0, 1], (len(stamps), 1))
            if quat_xyzw is None
            else np.array(quat_xyzw, dtype=float)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"position and quat_xyzw must be arrays of numbers ({error}).") from error
    for name, values, width in ("position", places, 3), ("quat_xyzw", quats, 4):
        if values.shape != (len(stamps), width):
            raise InputError(
                f"{name} has the shape {values.shape}, and needs ({len(stamps)}, {width}): a row a time."
            )
    is_valid = np.isfinite(np.hstack([places, quats])).all(axis=1) & quats.any(axis=1)
    if (count := len(np.unique(stamps[is_valid]))) < _FEWEST:
        raise InputError(
            f"A fit needs poses at {_FEWEST} different times or more, and there are {count}."
        )
    if (span_ns := np.ptp(stamps[is_valid])) < 10_000 * count:
        raise InputError(
            f"{count} poses span only {span_ns} ns. Their times must be nanoseconds, and not s, ms or µs."
        )
    quats[~is_valid] = [0, 0, 0, 1]
    return stamps, np.hstack([rigid.rotation_from_quat(quats), places[:, None]]), is_valid


def _checked_sigmas(sigma: Any) -> list[float | None]:
    sigmas = [*np.ravel(np.array(sigma, dtype=object)), None][:2]
    if np.size(np.array(sigma, dtype=object)) > 2 or not all(
        each is None or 0 <= each < np.inf for each in sigmas
    ):
        raise InputError(f"sigma must be metres, or (metres, radians), and not {sigma!r}.")
    return [float(each) if each else None for each in sigmas]


def _unrolled(rotations: Floats) -> Floats:
    """The sum of the turns so far, each in its body's frame. Its rate is the angular velocity."""
    turns = rigid.vector_from_rotation(np.swapaxes(rotations[:-1], 1, 2) @ rotations[1:])
    return np.cumsum(np.pad(turns, [(1, 0), (0, 0)]), axis=0)


def _set_attitudes(knots: Floats, entries: Floats) -> None:
    """From the smoothed entries of the rotation matrix, with their two derivatives."""
    matrices, *derivatives = np.moveaxis(entries, 2, 0).reshape(3, -1, 3, 3)
    u, _, vt = np.linalg.svd(matrices)
    u[..., 2] *= np.linalg.det(u @ vt)[:, None]
    knots[:, state.ROTATION] = u @ vt
    for row, derivative in zip((state.OMEGA, state.ALPHA), derivatives, strict=True):
        skew = np.swapaxes(knots[:, state.ROTATION], 1, 2) @ derivative
        knots[:, row] = (skew - np.swapaxes(skew, 1, 2))[:, [2, 0, 1], [1, 2, 0]] / 2
