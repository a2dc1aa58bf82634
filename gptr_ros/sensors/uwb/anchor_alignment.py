"""Where a stretch of odometry lies among UWB anchors."""

import logging
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.roles import Inertial
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.uwb.multilateration import ANCHOR, IS_TDOA, REFERENCE, VALUE, best_fix
from gptr_ros.sensors.uwb.ranges import RangeBuffer
from gptr_ros.sensors.uwb.relocalization import WIDE_SEARCH
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

log = logging.getLogger(__name__)

_SPAN, _RETRY = 8.0, 0.4  # seconds of odometry that a search looks back on, and between searches
_FEWEST_ROWS, _MOST_ROWS = 30, 500
_INDEPENDENT = 80.0  # measurements a second whose errors can be taken to differ
_RATES = np.r_[state.D_VELOCITY, state.D_ACCELERATION]
_LEVEL = 0.01  # σ in radians and metres, of a path in the anchors' plane
_GOOD_ENOUGH = 0.07  # σ of the heading, in radians


class Stretch(NamedTuple):
    """Measurements, with how long ago each was taken and where the odometry had the tag then, from now."""

    rows: Floats
    ages: Floats
    offsets: Floats
    rates_spread: Floats  # 6×6, of the odometry's velocity and acceleration now


class Fit(NamedTuple):
    cost: float
    world_T_stretch: Floats
    velocity: Floats  # what the odometry's lacks
    heading_sigma: float


class AnchorSearch:
    """Gathers what leaves the window while the anchors' frame is pending, and tries now and then to place that."""

    def __init__(self, ranges: RangeBuffer) -> None:
        self._ranges, self._past, self._next_try = ranges, Timeline(), -np.inf
        self._rates_spread: Floats = np.eye(6)
        self._tilt_sigma = 0.3

    def note(
        self, solution: Solution, old: Timeline, until: float, imu: Inertial | None, is_exact: bool
    ) -> None:
        """The odometry's velocity `is_exact` if wheels measure it."""
        if len(old):
            self._past.add(old.times, geometry=old["geometry"], places=old["places"])
        self._past.take_before(self._past.times[-2 * _FEWEST_ROWS :].min(initial=until - _SPAN))
        self._rates_spread = solution.covariances.knots[0][np.ix_(_RATES, _RATES)] * (not is_exact)
        if imu:
            self._tilt_sigma = float(
                np.sqrt(solution.covariance(imu.parameters.gravity_tilt).trace() + 0.02**2)
            )

    def attempt(self, problem: Problem, alignment: WorldAlignment, imu: Inertial | None) -> Problem:
        if len(self._past) <= _FEWEST_ROWS or self._past.times[-1] <= self._next_try:
            return problem
        self._next_try = self._past.times[-1] + _RETRY
        ranges, past = self._ranges, self._past.every(len(self._past) // _MOST_ROWS + 1)
        now, pivot = past.times[-1], past["places"][-1]
        lately = self._past.between(min(now - 0.3, past.times[-20]), np.inf)["geometry"]
        (here,) = best_fix(lately, ranges.seeds, ranges.box, WIDE_SEARCH, 2 * ranges.noise)
        signs = [1] if ranges.plane else [1, -1]
        ups = [imu.up(problem)] if imu else np.outer(signs, [0, 0, 1.0])
        rate = len(past) / float(np.ptp(past.times) + 0.1)
        sigma = ranges.noise * np.sqrt(max(rate / _INDEPENDENT, 1))
        stretch = Stretch(
            past["geometry"], now - past.times, past["places"] - pivot, self._rates_spread
        )
        found = align(
            stretch, ranges.on_side(here), [*map(rigid.level, ups)], self._tilt_sigma, ranges, sigma
        )
        if found is None:
            return problem
        log.info("Found how the odometry lies among the anchors.")
        self._past = Timeline()
        alignment.place(found.world_T_stretch @ rigid.transform(np.eye(3), -pivot), pivot)
        return alignment.with_velocity_change(problem, found.velocity, 3 * ranges.noise)


def align(
    stretch: Stretch,
    here: Floats,
    levels: list[Floats],
    tilt: float,
    ranges: RangeBuffer,
    sigma: float,
) -> Fit | None:
    """How the offsets lie in the world, once one heading fits clearly best.

    `here` is a rough fix, and each of `levels` a rotation that may stand the odometry upright, to `tilt`.
    `sigma` is what one measurement is worth, given that its `noise` repeats in its neighbours.
    """
    turns = rigid.rotation_from_vector(np.outer(np.arange(6) * np.pi / 3, [0, 0, 1]))
    fits = [
        _fit(stretch, rigid.transform(turn @ level, here), tilt, ranges, sigma)
        for level in levels
        for turn in turns
    ]
    best = min(fits, key=lambda fit: fit.cost)
    rivals = (
        fit
        for fit in fits
        if fit.world_T_stretch[:2, :3].ravel() @ best.world_T_stretch[:2, :3].ravel() < 1.7
    )
    clear = all(fit.cost > best.cost + 10 for fit in rivals)
    return best if clear and best.heading_sigma < _GOOD_ENOUGH else None


def _fit(stretch: Stretch, guess: Floats, tilt: float, ranges: RangeBuffer, sigma: float) -> Fit:
    """Over a turn, a shift, the odometry's errors of velocity and acceleration, and the ranges' offset and scale."""
    rows, ages, offsets, spread = stretch
    sigmas = [tilt, 3.0, 100.0, 1.0, 0.3, ranges.scale.sigma[0] + 1e-6]
    prior = np.diag(np.repeat(sigmas, [2, 1, 3, 6, 1, 1]) ** -2.0)
    if (plane := ranges.plane) and plane.side == "level":
        prior[:2, :2] += np.eye(2) / _LEVEL**2
        prior[3:6, 3:6] += np.outer(plane.normal, plane.normal) / _LEVEL**2
    prior[6:12, 6:12] = np.linalg.inv(spread + 1e-6 * np.eye(6))
    bends = np.kron(np.column_stack([-ages, ages**2 / 2])[:, None], np.eye(3))
    values, rotation, two_way = np.zeros(14), guess[:3, :3], 1 - rows[:, IS_TDOA, None]
    for width in ranges.noise * np.array([20, 20, 10, 10, 5, 5, 3, 3, 2, 2]):
        arms = (offsets + bends @ values[6:12]) @ rotation.T
        rays = [arms + guess[:3, 3] + values[3:6] - rows[:, side] for side in (ANCHOR, REFERENCE)]
        far, near = (np.linalg.norm(ray, axis=1, keepdims=True) + 1e-9 for ray in rays)
        by_radio = two_way * np.hstack([np.ones_like(far), far])
        errors = (far - (1 - two_way) * near)[:, 0] + by_radio @ values[12:] - rows[:, VALUE]
        slopes = rays[0] / far - (1 - two_way) * rays[1] / near
        jacobian = np.hstack(
            [np.cross(arms, slopes), slopes, ((slopes @ rotation)[:, None] @ bends)[:, 0], by_radio]
        )
        weighted = jacobian.T / (1 + (errors / width) ** 2) / sigma**2
        covariance = np.linalg.inv(weighted @ jacobian + prior)
        step = -covariance @ (weighted @ errors + prior @ values)
        values, rotation = values + step, rigid.rotation_from_vector(step[:3]) @ rotation
        values[2] = 0.0  # no heading is likelier than another
    cost = (width / sigma) ** 2 * np.log1p((errors / width) ** 2).sum() + values @ prior @ values
    return Fit(
        float(cost),
        rigid.transform(rotation, guess[:3, 3] + values[3:6]),
        values[6:9],
        float(covariance[2, 2] ** 0.5),
    )
