"""The public face of continuous ICP."""

import math
import warnings
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import EstimationError, InputError
from gptr_ros.geometry import rigid
from gptr_ros.registration import icp
from gptr_ros.registration.knots import as_trajectory
from gptr_ros.registration.spline import Warp
from gptr_ros.registration.support import Support, support
from gptr_ros.registration.surface import Surface
from gptr_ros.trajectory.trajectory import Trajectory

_FEWEST_POINTS, _MOST_CONTROLS = 30, 200
_LEAST_OVERLAP = 0.3
_WIDEST_TURN = np.radians(150)


class Registration:
    """The motion that takes each moving point, at its own time, to the stationary frame."""

    def __init__(self, outcome: icp.Outcome, borne: Support, covariance: Floats) -> None:
        self._covariance = covariance
        self._warp, self.iterations, self.matches, self.residual, self.converged = outcome
        self.overlap, self.blind = borne

    def poses(self, times: ArrayLike) -> Floats:
        """(N, 4, 4). Before the first point's time and after the last one's, the pose stays as it is."""
        return self._warp.poses(np.ravel(times).astype(float))

    def covariances(self, times: ArrayLike) -> Floats:
        """(N, 6, 6): of each pose's turn in its own frame (rad), and of its shift."""
        return self._warp.covariances(np.ravel(times).astype(float), self._covariance)

    def apply(self, points: ArrayLike, times: ArrayLike) -> Floats:
        return self._warp.apply(np.ravel(times).astype(float), np.asarray(points, dtype=float))

    def trajectory(self, unit: float = 1.0, origin_ns: int = 0) -> Trajectory:
        """The same motion with its rates and covariances, from the first point's time to the last one's.

        `unit` is the seconds in one of the points' times, and `origin_ns` is when those are zero.
        """
        first, last = self._warp.span
        if not (unit > 0 and max(abs(first), abs(last)) * unit * NS_PER_S + abs(origin_ns) < 2**63):
            raise InputError(
                f"Times up to {last:g}, in a unit of {unit:g} s, do not fit int64 nanoseconds. "
                "Give their unit in seconds, such as 1e-9."
            )
        start_ns = int(origin_ns) + math.floor(first * (unit * NS_PER_S))
        return as_trajectory(self._warp, self._covariance, start_ns, (last - first) * unit)


def register(
    moving: ArrayLike,
    times: ArrayLike,
    stationary: ArrayLike,
    *,
    order: int = 4,
    controls: int = 0,
    metric: Literal["point", "plane"] = "plane",
    robust: bool = True,
    l1: float = 0.0,
    max_distance: float = 0.0,
    initial: ArrayLike | None = None,
    matched: bool = False,
) -> Registration:
    """Register points (N, 3) that were scanned in motion, at `times` in any unit, to a stationary cloud.

    The motion is a B-spline of `order` through `controls` poses. Zero takes 24, and keeps them as smooth
    as the points bear out. Matches reach `max_distance`, or for zero half the stationary cloud's radius.
    `initial` is a rough 4×4 pose. With `matched`, row i of one cloud is row i of the other.
    """
    method = _checked(icp.Method(order, controls, metric, robust, l1, max_distance))
    points, seconds, target = _usable(moving, times, stationary, matched)
    start = np.eye(4) if initial is None else np.array(initial, dtype=float).reshape(4, 4)
    if (
        matched
        and initial is None
        and _is_another_frame(fit := rigid.align(points, target), points)
    ):
        start = fit
    centre = np.median(rigid.apply(start, points), axis=0)
    warp = Warp((seconds.min(), seconds.max()), 2, np.zeros((2, 6)), centre, start)
    if matched:
        outcome = icp.through_matches(warp, seconds, points, target, method)
        borne = Support(1.0, [])
    else:
        outcome = icp.align(warp, seconds, points, surface := Surface(target), method)
        borne = support(outcome.warp, seconds, points, surface)
    if borne.overlap < _LEAST_OVERLAP:
        raise InputError(
            f"The clouds overlap too little: {borne.overlap:.0%} of the moving one lies on the other. Check that both "
            "show one place in one unit. If they are far apart or turned by more than about 30°, give an initial pose."
        )
    if (
        2 * np.arctan(np.linalg.norm(outcome.warp.values(seconds)[:, :3], axis=1).max())
        > _WIDEST_TURN
    ):
        raise EstimationError(
            "The turn during the scan comes near 180°, where Gibbs vectors fail. Register the scan in parts."
        )
    if not outcome.converged:
        warnings.warn(
            f"The registration has not converged in {outcome.iterations} iterations, and its median residual is "
            f"{outcome.residual:.2g}. Check the {'pairs' if matched else 'overlap'}, and give a nearer initial pose.",
            stacklevel=2,
        )
    against = target if matched else surface
    covariance = icp.covariance(outcome.warp, seconds, points, against, method)
    return Registration(outcome, borne, covariance)


def _is_another_frame(fit: Floats, points: Floats) -> bool:
    """Whether the rigid fit turns past 90°, or moves the cloud by more than its radius.

    A lesser one is left to the spline, which is the whole motion then, as `l1` and `order` take it to be.
    """
    centre = points.mean(axis=0)
    shift = np.linalg.norm(rigid.apply(fit, centre) - centre)
    return bool(np.trace(fit[:3, :3]) < 1 or shift > np.linalg.norm(points.std(axis=0)))


def _checked(method: icp.Method) -> icp.Method:
    count = method.controls or icp.FINE_CONTROLS
    if not 1 <= method.order <= count <= _MOST_CONTROLS:
        raise InputError(
            f"A B-spline of order {method.order} cannot have {count} control poses. "
            f"Give an order of 1 or more, and from that many to {_MOST_CONTROLS} controls."
        )
    if method.metric not in ("point", "plane") or not (method.l1 >= 0 and method.max_distance >= 0):
        raise InputError(
            "The metric is point or plane, and l1 and max_distance cannot be negative."
        )
    return method


def _usable(
    moving: ArrayLike, times: ArrayLike, stationary: ArrayLike, matched: bool
) -> tuple[Floats, Floats, Floats]:
    """Without the rows that are not finite."""
    points, seconds, target = (
        np.asarray(values, dtype=float) for values in (moving, times, stationary)
    )
    if (
        points.shape != (seconds.size, 3)
        or target.shape[1:] != (3,)
        or (matched and target.shape != points.shape)
    ):
        raise InputError(
            "Give points as (N, 3) with one time for each moving point, "
            f"not the shapes {points.shape}, {seconds.shape} and {target.shape}."
        )
    own = np.isfinite(points).all(axis=1) & np.isfinite(seconds.ravel())
    other = np.isfinite(target).all(axis=1)
    own, other = (own & other,) * 2 if matched else (own, other)
    if min(own.sum(), other.sum()) < _FEWEST_POINTS:
        raise InputError(
            f"The clouds have {own.sum()} and {other.sum()} finite points. Each needs {_FEWEST_POINTS}."
        )
    if not np.ptp(seconds.ravel()[own]) > 0:
        raise InputError(
            "All moving points have the same time, so there is no motion to find. Give each its own."
        )
    rows = np.flatnonzero(own)[np.argsort(seconds.ravel()[own], kind="stable")]
    return points[rows], seconds.ravel()[rows], target[rows if matched else other]
