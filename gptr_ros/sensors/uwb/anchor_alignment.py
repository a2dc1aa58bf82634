"""Where a stretch of odometry lies among UWB anchors.

The stretch is taken as one body, with a tag wherever the odometry had one. Time runs back from now, and the
body's velocity and acceleration are the odometry's errors. It is solved from several headings.
"""

import logging

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.roles import Inertial
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.uwb.multilateration import WIDE, best_fix
from gptr_ros.sensors.uwb.ranges import RangeBuffer
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.levenberg_marquardt import Solution, solve
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve, sandwich
from gptr_ros.trajectory.motion_model import MotionModel

log = logging.getLogger(__name__)

_SPAN, _RETRY = 8.0, 0.4  # seconds of odometry that a search looks back on, and between searches
_FEWEST_ROWS, _MOST_ROWS = 30, 500
_INDEPENDENT = 80.0  # measurements a second whose errors can be taken to differ
_RATES = np.r_[state.D_VELOCITY, state.D_ACCELERATION]
_RIGID = 1e-5  # σ of what the stretch does not do: turn and jerk
_TURNS = rigid.rotation_from_vector(np.outer(np.arange(6) * np.pi / 3, [0, 0, 1]))
_WIDTHS = 20, 10, 5, 3, 2  # of the loss, in σ
_GOOD_ENOUGH = 0.07  # σ of the heading, in radians
_APART, _MARGIN = 0.55, 5.0  # radians from which another fit is a rival, and χ²/2 it must lose by


class AnchorSearch:
    """Gathers what leaves the window while the anchors' frame is pending, and tries now and then to place that."""

    def __init__(self, ranges: RangeBuffer) -> None:
        self._ranges, self._past, self._next_try = ranges, Timeline(), -np.inf
        self._rates_spread: Floats = np.eye(6)
        self._tilt_sigma = 0.3

    def note(self, solution: Solution, old: Timeline, until: float, imu: Inertial | None) -> None:
        if len(old):
            names = "geometry", "places", "links", "blocked", "detours"
            self._past.add(old.times, **{name: old[name] for name in names})
        self._past.take_before(self._past.times[-2 * _FEWEST_ROWS :].min(initial=until - _SPAN))
        if self._ranges.has_wheels:  # which measure the velocity, so its error does not last
            self._rates_spread = np.zeros((6, 6))
        else:
            self._rates_spread = solution.covariances.knots[0][np.ix_(_RATES, _RATES)]
        if imu:
            variance = solution.covariance(imu.parameters.gravity_tilt).trace()
            self._tilt_sigma = float(np.sqrt(variance + 0.02**2))

    def attempt(self, problem: Problem, alignment: WorldAlignment, imu: Inertial | None) -> Problem:
        if len(self._past) <= _FEWEST_ROWS or self._past.times[-1] <= self._next_try:
            return problem
        self._next_try = self._past.times[-1] + _RETRY
        ranges, past = self._ranges, self._past.every(len(self._past) // _MOST_ROWS + 1)
        now, pivot = past.times[-1], past["places"][-1]
        rate = len(past) / float(np.ptp(past.times) + 0.1)
        sigmas = np.full(len(past), ranges.noise * np.sqrt(max(rate / _INDEPENDENT, 1)))
        if sigmas[0] > _GOOD_ENOUGH * np.linalg.norm(past["places"] - past["places"].mean(axis=0)):
            return problem  # it has hardly moved
        stretch = Timeline()
        columns = {name: past[name] for name in ("geometry", "links", "blocked", "detours")}
        stretch.add(now - past.times, tags=past["places"] - pivot, sigmas=sigmas, **columns)
        lately = self._past.between(min(now - 0.3, past.times[-20]), np.inf)["geometry"]
        (here,) = ranges.on_side(best_fix(lately, ranges.seeds, ranges.box, WIDE, 2 * ranges.noise))
        signs = [1] if ranges.plane else [1, -1]
        ups = [imu.up(problem)] if imu else np.outer(signs, [0, 0, 1.0])
        fits = [self._fit(stretch, turn @ rigid.level(up), here) for up in ups for turn in _TURNS]
        if not _is_clear(best := min(fits, key=lambda fit: fit.cost), fits):
            return problem
        log.info("Found how the odometry lies among the anchors.")
        self._past = Timeline()
        alignment.place(best.problem.first_pose @ rigid.transform(np.eye(3), -pivot), pivot)
        knot = best.problem.curve.knots[0]
        velocity = -knot[state.VELOCITY] @ knot[state.ROTATION]
        return alignment.with_velocity_change(problem, velocity, 3 * ranges.noise)

    def _fit(self, stretch: Timeline, rotation: Floats, position: Floats) -> Solution:
        ranges, knots, up = self._ranges, state.at_rest(2), np.outer(rotation[2], rotation[2])
        knots[:, state.ROTATION], knots[:, state.POSITION] = rotation, position
        model = MotionModel(stretch.times[-1] + _RETRY, angular_jerk=_RIGID, linear_jerk=_RIGID)
        covariance = np.diag(np.repeat([0, 100.0, _RIGID, _RIGID, _RIGID, _RIGID], 3) ** 2)
        covariance[:3, :3] = self._tilt_sigma**2 * (np.eye(3) - up) + np.pi**2 * up
        backwards = np.kron(np.diag([-1, 1]), rotation)
        covariance[np.ix_(_RATES, _RATES)] += sandwich(backwards, self._rates_spread)
        # With a free heading, the prior on the rates turns with the stretch.
        problem = Problem.starting_from(
            [Curve(model, 0.0, knots)], np.full(18, np.inf), free_heading=True
        )
        problem = problem.constrained(np.linalg.inv(np.linalg.cholesky(covariance)))
        problem = problem.with_parameters([ranges.offset, ranges.scale])
        # Steps are taken on trust. Along a blind direction the valley is narrow and turns with the
        # heading, so a good step can raise the cost, and damped ones would stall at the first guess.
        for width in np.repeat(_WIDTHS, 2):
            rows = stretch.with_columns(widths=np.full(len(stretch), width * ranges.noise))
            problem = solve(problem, ranges.factors(rows), iterations=1, tolerance=np.inf).problem
        return solve(problem, ranges.factors(rows), iterations=10, tolerance=0.1)


def _is_clear(best: Solution, fits: list[Solution]) -> bool:
    """Whether it knows its heading, and no other attitude fits nearly as well."""
    rotation = best.problem.first_pose[:3, :3]
    turns = np.array([rotation.T @ fit.problem.first_pose[:3, :3] for fit in fits])
    is_rival = np.linalg.norm(rigid.vector_from_rotation(turns), axis=1) > _APART
    is_beaten = np.array([fit.cost > best.cost + _MARGIN for fit in fits])
    variance = rotation[2] @ best.covariances.knots[0, :3, :3] @ rotation[2]
    return bool(is_beaten[is_rival].all() and variance < _GOOD_ENOUGH**2)
