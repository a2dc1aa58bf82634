"""A registration's B-spline as the knots of a `Trajectory`, with their covariances."""

import math

import numpy as np
from scipy.interpolate import BSpline

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.registration.spline import Warp
from gptr_ros.trajectory import state
from gptr_ros.trajectory.states import unpack
from gptr_ros.trajectory.trajectory import Trajectory

_FEWEST_INTERVALS = 20  # so that each turns little, and a Gibbs vector's curve is nearly a quintic
_A_SPAN = 16  # knots, for the orders whose pieces a quintic with smooth acceleration cannot be
_STEP, _NUDGE = 1e-2, 1e-5  # of differences: in knots, and in a control's units
_LEAST_JERK = 1e-6


def as_trajectory(warp: Warp, of_controls: Floats, start_ns: int, duration: float) -> Trajectory:
    """The warp's span begins at `start_ns`, and lasts `duration` seconds."""
    count = len(warp.controls)
    spans = count - warp.order + 1
    intervals = spans * max(
        math.ceil(_FEWEST_INTERVALS / spans), _A_SPAN * (warp.order not in (4, 5, 6))
    )
    times, step = np.linspace(*warp.span, intervals + 1, retstep=True)
    spline, spacing = BSpline(warp.knots, np.eye(count), warp.order - 1), duration / intervals
    basis = np.stack([spline(times, n) * step**n for n in range(3)], axis=1)
    local = basis @ warp.controls
    knots = _states(warp, local, spacing)

    nudges = _NUDGE * np.eye(18).reshape(18, 3, 6)
    moves = [state.difference(_states(warp, local + nudge, spacing), knots) for nudge in nudges]
    by_local, blocks = np.stack(moves, axis=2) / _NUDGE, of_controls.reshape(count, 6, count, 6)

    def between(first: slice, second: slice) -> Floats:
        shared = np.einsum(
            "nda,aibj,neb->ndiej", basis[first], blocks, basis[second], optimize=True
        )
        return by_local[first] @ shared.reshape(-1, 18, 18) @ np.swapaxes(by_local[second], 1, 2)

    changes = np.diff(knots[:, [state.ALPHA, state.ACCELERATION]], axis=0)
    jerks = np.maximum(np.sqrt(np.mean(changes**2, axis=(0, 2)) / spacing), _LEAST_JERK)
    return Trajectory(
        unpack(knots),
        start_ns,
        float(spacing),
        angular_jerk=jerks[0],
        linear_jerk=jerks[1],
        covariances=between(slice(None), slice(None)),
        cross_covariances=between(slice(-1), slice(1, None)),
    )


def _states(warp: Warp, local: Floats, spacing: float) -> Floats:
    """From the spline's values and their two derivatives by the count of knots, (K, 3, 6)."""
    before, now, after = (
        warp.poses_from(np.array([1, s, s * s / 2]) @ local) for s in (-_STEP, 0, _STEP)
    )
    back = np.swapaxes(now[:, :3, :3], 1, 2)
    behind, ahead = (
        np.stack([rigid.vector_from_rotation(back @ pose[:, :3, :3]), (pose - now)[:, :3, 3]], 1)
        for pose in (before, after)
    )
    states, step = state.at_rest(len(local)), _STEP * spacing
    states[:, state.ROTATION], states[:, state.POSITION] = now[:, :3, :3], now[:, :3, 3]
    states[:, [state.OMEGA, state.VELOCITY]] = (ahead - behind) / (2 * step)
    states[:, [state.ALPHA, state.ACCELERATION]] = (ahead + behind) / step**2
    return states
