"""The revised GPTR paper's batch estimation of fast motions, and its section VI-B on ranges."""

import math
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.range import Range
from gptr_ros.geometry import rigid
from gptr_ros.simulation.motions import Motion, Poses
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import solve
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import Group, Kinematics, MotionModel

FREQUENCIES = np.arange(1, 10) * 0.375
SPACINGS = 0.05, 0.1, 0.2

_ANCHORS = np.array([(10, 10, 0.5), (-10, 10, 2.5), (-10, -10, 0.5), (10, -10, 2.5)])
_TAGS = np.array([(-0.2, 0, 0), (0.2, 0, 0)])
DURATION, _PERIOD, _NOISE = 20.0, 0.05, 0.05
_EPOCHS = np.linspace(0, DURATION, round(DURATION / _PERIOD) + 1)
_JERK = 10**0.5  # the paper's covariance of 10


class Case(NamedTuple):
    motion: str  # "split" or "non-split"
    frequency: float
    knot_spacing: float
    group: Group
    kinematics: Kinematics

    @property
    def truth(self) -> Motion:
        return {"split": split, "non-split": non_split}[self.motion](self.frequency)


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


def range_rmse(case: Case, seed: int = 0) -> float:
    rng, motion, epochs = np.random.default_rng(seed), case.truth, _EPOCHS
    times = np.repeat(epochs, 8)
    tags = np.tile(np.repeat(_TAGS, 4, axis=0), (len(epochs), 1))
    anchors = np.tile(_ANCHORS, (2 * len(epochs), 1))
    rotations, positions = motion.poses(times)
    ranges = np.linalg.norm(np.einsum("nij,nj->ni", rotations, tags) + positions - anchors, axis=1)
    factor = Range(
        times,
        rng.normal(ranges, _NOISE),
        np.full(len(times), _NOISE),
        tags,
        anchors,
        Parameter("offset", 0, 0),
    )

    return position_rmse(case, factor, rng)


def position_rmse(case: Case, factor: Factor, rng: np.random.Generator) -> float:
    """Unaligned, after at most 50 iterations from disturbed poses and zero rates."""
    motion, epochs = case.truth, _EPOCHS
    knots = state.at_rest(math.ceil(DURATION / case.knot_spacing - 1e-9) + 1)
    knots[:, state.ROTATION], knots[:, state.POSITION] = motion.poses(
        np.arange(len(knots)) * case.knot_spacing
    )
    knots = state.retract(
        knots, rng.normal(size=(len(knots), 18)) * np.repeat([0.2, 0.5, 0, 0, 0, 0], 3)
    )
    curve = Curve(
        MotionModel(case.knot_spacing, case.group, case.kinematics, _JERK, _JERK), 0.0, knots
    )
    found = solve(
        Problem.starting_from([curve], np.full(18, 100.0)), [factor], iterations=50, tolerance=0.01
    ).problem.curve
    errors = found.poses(epochs)[:, state.POSITION] - motion.poses(epochs)[1]
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))
