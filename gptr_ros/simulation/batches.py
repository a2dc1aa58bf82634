"""The revised GPTR paper's batch estimation of fast motions, and its section VI-B on ranges."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.batch import factors
from gptr_ros.batch.solve import solve
from gptr_ros.geometry import rigid
from gptr_ros.simulation.motions import Motion, Poses
from gptr_ros.solver.factor import Factor
from gptr_ros.trajectory import state
from gptr_ros.trajectory.motion_model import Group, Jerk, Kinematics
from gptr_ros.trajectory.states import unpack
from gptr_ros.trajectory.trajectory import Trajectory

FREQUENCIES = np.arange(1, 10) * 0.375
SPACINGS = 0.05, 0.1, 0.2

_ANCHORS = np.array([(10, 10, 0.5), (-10, 10, 2.5), (-10, -10, 0.5), (10, -10, 2.5)])
_TAGS = np.array([(-0.2, 0, 0), (0.2, 0, 0)])
DURATION, _PERIOD = 20.0, 0.05
_EPOCHS = np.linspace(0, DURATION, round(DURATION / _PERIOD) + 1)
_JERK = 10**0.5  # the paper's covariance of 10


class Noise(NamedTuple):
    """The σ of a range, and of the first guess's attitude and position. Metres and radians."""

    range: float
    attitude: float
    position: float


PUBLISHED = Noise(0.05, 0.2, 0.5)  # in its authors' published settings
STATED = Noise(*map(math.sqrt, PUBLISHED))  # the paper's text calls the same numbers variances


class Case(NamedTuple):
    motion: str  # "split" or "non-split"
    frequency: float
    knot_spacing: float
    group: Group
    kinematics: Kinematics

    @property
    def truth(self) -> Motion:
        return {"split": split, "non-split": non_split}[self.motion](self.frequency)

    @property
    def knot_times(self) -> Floats:
        return self.knot_spacing * np.arange(math.ceil(DURATION / self.knot_spacing - 1e-9) + 1)

    def trajectory(self, knots: Floats, **jerks: Jerk) -> Trajectory:
        model: dict[str, Any] = {"angular_jerk": _JERK, "linear_jerk": _JERK} | jerks
        return Trajectory(
            unpack(knots),
            0,
            self.knot_spacing,
            group=self.group,
            kinematics=self.kinematics,
            **model,
        )


def _helix(times: Floats, rate: float) -> Floats:
    return 5 * np.column_stack(
        [np.sin(rate * times + 43), np.cos(rate * times + 43), np.cos(rate * times / 3 + 57)]
    )


def split(rate: float) -> Motion:
    """Equation 53: a slow path, and a rotation that has nothing to do with it."""

    def poses(t: Floats) -> Poses:
        turn = np.column_stack(
            [np.cos(rate * t + 57), np.sin(rate * t + 57), 3**0.5 * np.sin(rate * t / 3 + 43)]
        )
        return rigid.rotation_from_vector(np.pi / 2 * turn), _helix(t, 0.45)

    return Motion(poses)


def non_split(rate: float) -> Motion:
    """Equation 54: the body's x axis points along a fast path."""

    def poses(t: Floats) -> Poses:
        position = _helix(t, rate)
        x = np.column_stack(
            [np.cos(rate * t + 43), -np.sin(rate * t + 43), -np.sin(rate * t / 3 + 57) / 3]
        )
        z = np.cross(position, x)
        x, z = (axis / np.linalg.norm(axis, axis=1, keepdims=True) for axis in (x, z))
        return np.stack([x, np.cross(z, x), z], axis=2), position

    return Motion(poses)


def range_rmse(case: Case, seed: int = 0, noise: Noise = PUBLISHED, **jerks: Jerk) -> float:
    rng, motion, epochs = np.random.default_rng(seed), case.truth, _EPOCHS
    times = np.repeat(epochs, 8)
    tags = np.tile(np.repeat(_TAGS, 4, axis=0), (len(epochs), 1))
    anchors = np.tile(_ANCHORS, (2 * len(epochs), 1))
    rotations, positions = motion.poses(times)
    ranges = np.linalg.norm(np.einsum("nij,nj->ni", rotations, tags) + positions - anchors, axis=1)
    measured = rng.normal(ranges, noise.range)
    factor = factors.ranges(times, measured, anchors, sigma=noise.range, tag=tags)
    return position_rmse(case, factor, rng, noise, **jerks)


def position_rmse(
    case: Case, factor: Factor, rng: np.random.Generator, noise: Noise = PUBLISHED, **jerks: Jerk
) -> float:
    """Unaligned, after at most 50 iterations from disturbed poses and zero rates."""
    knots = state.at_rest(len(case.knot_times))
    knots[:, state.ROTATION], knots[:, state.POSITION] = case.truth.poses(case.knot_times)
    sigmas = np.repeat([noise.attitude, noise.position, 0, 0, 0, 0], 3)
    guess = case.trajectory(
        state.retract(knots, rng.normal(size=(len(knots), 18)) * sigmas), **jerks
    )
    with warnings.catch_warnings():  # the paper scores a solve that has not converged, too
        warnings.filterwarnings("ignore", "The solve has")
        found = solve(guess, [factor], iterations=50, tolerance=0.01).trajectory
    positions = found.states(np.rint(_EPOCHS * NS_PER_S).astype(np.int64)).position
    return float(np.sqrt(np.mean(np.sum((positions - case.truth.poses(_EPOCHS)[1]) ** 2, axis=1))))
