"""UWB's second pass: rival paths are weighed, and then everything is solved again from coarse to fine."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.hover import Hover
from gptr_ros.factors.stillness import Stillness
from gptr_ros.factors.without_heading import WithoutHeading
from gptr_ros.sensors.imu.attitude_guess import knots_along
from gptr_ros.sensors.imu.replay import ImuReplay, covered
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.sensors.uwb import multipath
from gptr_ros.sensors.uwb.multilateration import ANCHOR, IS_TDOA, REFERENCE, VALUE
from gptr_ros.sensors.uwb.path_fit import (
    STEP,
    PathFit,
    closing_in,
    grid_over,
    residuals_along,
    rest_worth,
)
from gptr_ros.sensors.uwb.ranges import RangeBuffer
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution, solve
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

_WITHOUT_IMU = 3.0, 10.0, 30.0, 3.0  # loose σ of ω, v, α and a
_WITH_IMU = np.inf, 10.0, np.inf, 3.0  # a shaken accelerometer says no more than none

_PART, _OVERLAP = (
    120.0,
    30.0,
)  # seconds of the guess that are made at once, and looked at on each side
_SLACKS = 1.0, 0.7, 0.5, 0.35, 0.2, 0.1, 0.0, 0.0  # metres by which each round widens the loss
_CLEAN = 1.6  # times the stated noise, up to which the other anchors bear a verdict of blocked out
_WIDE = 2.0  # metres of the loss's width, at which nothing is an outlier


def motion_priors(times: Floats, has_imu: Bools) -> list[Factor]:
    """What is known of the motion in the seconds when most measurements are wrong."""
    priors = (
        Stillness(times[~has_imu], _WITHOUT_IMU),
        Stillness(times[has_imu], _WITH_IMU),
        Hover(times),
    )
    return [prior for prior in priors if len(prior.times)]


class UwbReplay:
    def __init__(
        self,
        tape: Tape,
        ranges: RangeBuffer,
        own: Sequence[Parameter],
        imu: ImuReplay | None,
        tags_show_heading: bool,
    ) -> None:
        self._tape, self._ranges, self._imu = tape, ranges, imu
        self._tags_show_heading = tags_show_heading
        self.parameters: Sequence[Parameter] = [*(imu.parameters if imu else ()), *own]

    @property
    def knows_heading(self) -> bool:
        return self._tags_show_heading or bool(self._imu and self._imu.knows_heading)

    def guess(self, online: Curve) -> Curve:
        knots, times = online.knots.copy(), online.knot_times
        for start in np.arange(online.start, online.end, _PART):
            rows = self._tape.between(
                max(start - _OVERLAP, online.start), min(start + _PART + _OVERLAP, online.end)
            )
            own = (times >= start - 1e-6) & (times <= start + _PART + 1e-6)
            if len(rows) > multipath.FEWEST:
                own &= (times > rows.times[0] - 1) & (times < rows.times[-1] + 1)
                knots[own] = self._guess(online, rows, times[own])
        return online.with_knots(knots)

    def solve(self, problem: Problem, is_hurried: bool = False) -> tuple[Solution, Floats]:
        curve, ranges = problem.curve, self._ranges
        rows = self._tape.between(curve.start, curve.end)
        if len(rows) <= multipath.FEWEST:
            solution = solve(problem, self._others(problem, is_rough=True), tolerance=1.0)
            return solution, np.zeros((len(curve.knots), 6, 6))
        worth, ticks = self._worth(rows.times), grid(curve.start, curve.end)
        for done, slack in enumerate(_SLACKS[:: 1 + is_hurried]):
            residuals = self._residuals(problem, rows)
            blocked = rows["blocked"] if slack else self._still_blocked(rows, residuals)
            errors = multipath.Errors.of(rows.times, residuals, rows["links"], ranges.noise)
            sigmas, widths = errors.sigmas / np.sqrt(worth), errors.widths(slack)
            own = ranges.factors(rows.with_columns(sigmas=sigmas, widths=widths, blocked=blocked))
            own += ranges.held_inside(
                ticks[np.interp(ticks, rows.times, errors.broad) > ranges.poor]
            )
            factors = [*self._others(problem, is_rough=not done), *self._heading_aside(own)]
            solution = solve(problem, factors, iterations=2, tolerance=3.0)
            problem = solution.problem
        lasting = np.sqrt(errors.lasting) * np.minimum(errors.core, np.median(errors.broad))
        lasting = np.interp(curve.knot_times, rows.times, lasting)
        return solution, ranges.fix_covariances(
            problem.curve.knots[:, state.POSITION], rows, lasting
        )

    def _still_blocked(self, rows: Timeline, residuals: Floats) -> Bools:
        """Once the loss is narrow. Amid multipath the first pass calls many anchors blocked that only seem so."""
        clear, noise = ~rows["blocked"], self._ranges.noise
        if clear.sum() <= multipath.FEWEST:
            return np.zeros(len(rows), bool)
        errors = multipath.Errors.of(
            rows.times[clear], residuals[clear], rows["links"][clear], noise
        )
        return ~clear & (np.abs(residuals) > noise) & (np.median(errors.broad) < _CLEAN * noise)

    def _worth(self, times: Floats) -> Floats:
        """Less than one at rest."""
        if not self._imu:
            return np.ones(len(times))
        steps = grid_over(times[0], times[-1])
        return rest_worth(self._imu.resting(steps), STEP)[steps[1:-1].searchsorted(times, "right")]

    def _guess(self, online: Curve, rows: Timeline, times: Floats) -> Floats:
        steps, width = grid_over(rows.times[0], rows.times[-1]), 2 * self._ranges.noise
        had = online.poses(np.clip(steps, online.start, online.end))
        geometry = rows["geometry"].copy()
        geometry[:, VALUE] -= (1 - geometry[:, IS_TDOA]) * self._ranges.offset.initial
        arms = (
            online.to_world(rows.times, rows["tags"]) - online.poses(rows.times)[:, state.POSITION]
        )
        geometry[:, ANCHOR] -= arms
        geometry[:, REFERENCE] -= arms
        fit = PathFit(rows.times, geometry, self._imu.resting(steps) if self._imu else None)
        rivals = [
            fit.solve(had[:, state.POSITION], closing_in(2 * width, width)),
            fit.solve(self._ranges.seeds[0], closing_in(_WIDE, width)),
        ]
        path = fit.best_of(rivals, width)
        attitudes = had[:, state.ROTATION]
        if self._imu and not self._tags_show_heading:
            errors = multipath.Errors.of(
                rows.times, fit.residuals(path), rows["links"], self._ranges.noise
            )
            weights = np.interp(steps, rows.times, errors.broad) ** -2.0
            attitudes = self._imu.attitudes(
                steps, path.positions, weights / weights.max(), attitudes
            )
        return knots_along(*path, attitudes, times)

    def _others(self, problem: Problem, is_rough: bool) -> list[Factor]:
        factors = self._imu.factors(problem, is_rough) if self._imu else []
        ticks = grid(problem.curve.start, problem.curve.end)
        return [
            *factors,
            *motion_priors(ticks, covered(factors[0].times if factors else ticks[:0], ticks)),
        ]

    def _heading_aside(self, factors: list[Factor]) -> list[Factor]:
        if self.knows_heading:
            return factors
        return [WithoutHeading(factor, whole_attitude=not self._imu) for factor in factors]

    def _residuals(self, problem: Problem, rows: Timeline) -> Floats:
        places = problem.curve.to_world(rows.times, rows["tags"])
        return residuals_along(self._ranges.without_offsets(problem, rows), places)
