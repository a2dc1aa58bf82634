"""UWB in the second pass: rival paths are weighed, and the loss then closes in from coarse to fine."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.hover import Hover
from gptr_ros.factors.stillness import Stillness
from gptr_ros.sensors.platform import View
from gptr_ros.sensors.replay import STEP, Replay, Round, Sketch, grid_over, near
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.sensors.uwb import floor, noise
from gptr_ros.sensors.uwb.multilateration import (
    ANCHOR,
    IS_TDOA,
    REFERENCE,
    VALUE,
    WIDE,
    range_residuals,
)
from gptr_ros.sensors.uwb.path_fit import Path, PathFit, closing_in, rest_worth
from gptr_ros.sensors.uwb.ranges import RangeBuffer
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

_WITHOUT_IMU = 3.0, 10.0, 30.0, 3.0  # loose σ of ω, v, α and a
_WITH_IMU = np.inf, 10.0, np.inf, 3.0  # a shaken accelerometer says no more than none

_HEARD = 1.0  # seconds on either side of a measurement, for which it speaks
_FOR_A_FIX = 4  # anchors
_SLACKS = 1.0, 0.7, 0.5, 0.35, 0.2, 0.1, 0.0, 0.0  # metres by which each round widens the loss
_ON_FLOOR = (
    0.01  # the weight of a place that reflections give: the path before and after knows better
)
_CLEAN = 1.6  # times the stated noise, up to which the other anchors bear a verdict of blocked out


def motion_priors(times: Floats, has_imu: Bools, looser: float = 1.0) -> list[Factor]:
    """What is known of the motion in the seconds when most measurements are wrong."""
    priors = (
        Stillness(times[~has_imu], _WITHOUT_IMU),
        Stillness(times[has_imu], (*_WITH_IMU[:3], looser * _WITH_IMU[3])),
        Hover(times),
    )
    return [prior for prior in priors if len(prior.times)]


class UwbReplay(Replay):
    rounds = len(_SLACKS)

    def __init__(
        self,
        tape: Tape,
        ranges: RangeBuffer,
        parameters: Sequence[Parameter],
        view: View,
        leads: bool,
    ) -> None:
        """It `leads` if the solver works among the anchors, with no odometry."""
        self._tape, self._ranges, self.parameters = tape, ranges, parameters
        self._view, self._leads = view, leads
        self._last: tuple[Timeline, noise.Errors] | None = None

    def redraw(self, sketch: Sketch) -> None:
        rows = self._tape.between(sketch.times[0], sketch.times[-1])
        if not self._leads or len(rows) <= noise.FEWEST:
            return
        path, errors = self._best_path(sketch, rows)
        times, weights = sketch.times, np.interp(sketch.times, rows.times, errors.broad) ** -2.0
        weights *= _floor_worth(rows, times)
        anchors = self._ranges.links.anchors(rows["links"])
        heard = sum(
            near(rows.times[anchors == anchor], times, _HEARD) for anchor in np.unique(anchors)
        )
        is_best = (sketch.weights == 0) | ((weights > sketch.weights) & (heard >= _FOR_A_FIX))
        own = is_best & (times > rows.times[0] - _HEARD) & (times < rows.times[-1] + _HEARD)
        sketch.positions[own], sketch.weights[own] = path.at(times[own]), weights[own]
        sketch.is_redrawn |= own

    def factors(self, problem: Problem, round_: Round) -> list[Factor]:
        curve, ranges = problem.curve, self._ranges
        rows, ticks = self._tape.between(curve.start, curve.end), grid(curve.start, curve.end)
        priors = motion_priors(ticks, round_.has_imu) if self._leads else []
        self._last = None
        if not self._view.is_placed:
            return priors
        priors += map(self._view.wrap, ranges.held_on_side(ticks))
        if not len(rows):
            return priors
        slack = _SLACKS[min(round_.number, self.rounds - 1)]
        places = self._view.points(
            problem, rows.times, rows["tags"] + problem.value(ranges.lever_arm)
        )
        residuals = range_residuals(ranges.without_offsets(problem, rows), places)
        blocked = rows["blocked"] if slack else self._still_blocked(rows, residuals)
        errors = noise.Errors.of(rows.times, residuals, rows["links"], ranges.noise)
        sigmas = errors.sigmas / np.sqrt(_worth(rows.times, curve, round_))
        sigmas /= np.sqrt(_floor_worth(rows, rows.times))
        own = ranges.factors(
            rows.with_columns(sigmas=sigmas, widths=errors.widths(slack), blocked=blocked)
        )
        if self._leads:
            is_poor = np.interp(ticks, rows.times, errors.broad) > ranges.poor
            priors += ranges.held_inside(ticks[is_poor & near(rows.times, ticks, _HEARD)])
        own += floor.held_down(ranges, rows, ticks)
        self._last = rows, errors
        return [*map(self._view.wrap, own), *priors]

    def lasting(self, problem: Problem) -> tuple[Floats, Bools] | None:
        if not (self._last and self._view.is_held):
            return None
        (rows, errors), curve = self._last, problem.curve
        sigmas = np.interp(curve.knot_times, rows.times, errors.lasting_sigmas)
        covariances = self._ranges.fix_covariances(curve.knots[:, state.POSITION], rows, sigmas)
        return covariances, near(rows.times, curve.knot_times, _HEARD)

    def _still_blocked(self, rows: Timeline, residuals: Floats) -> Bools:
        """Once the loss is narrow. Amid multipath the first pass calls many anchors blocked that only seem so."""
        sizes, blocked, floor = np.abs(residuals), rows["blocked"], self._ranges.noise
        clear = sizes[~blocked]
        is_clean = len(clear) > noise.FEWEST and np.quantile(clear, 0.7) < _CLEAN * floor
        return blocked & (sizes > floor) & is_clean

    def _best_path(self, sketch: Sketch, rows: Timeline) -> tuple[Path, noise.Errors]:
        """Of the online path refined, and one that starts afresh."""
        ranges, width = self._ranges, 2 * self._ranges.noise
        steps = grid_over(rows.times[0], rows.times[-1])
        own = np.minimum(sketch.times.searchsorted(steps - STEP / 2), len(sketch.times) - 1)
        geometry = rows["geometry"].copy()
        geometry[:, VALUE] -= (1 - geometry[:, IS_TDOA]) * ranges.offset.initial
        geometry[:, VALUE] -= rows["detours"]
        arms = (sketch.attitudes_at(rows.times) @ rows["tags"][..., None])[..., 0]
        geometry[:, ANCHOR] -= arms
        geometry[:, REFERENCE] -= arms
        resting = None if sketch.resting is None else sketch.resting.take(own[:-1], mode="clip")
        fit = PathFit(rows.times, geometry, resting)
        fit.weights *= _floor_worth(rows, rows.times)
        rivals = [
            fit.solve(sketch.positions[own], closing_in(2 * width, width)),
            fit.solve(ranges.seeds[0], closing_in(WIDE, width)),
        ]
        path = Path(fit.grid, ranges.on_side(fit.best_of(rivals, width).positions))
        return path, noise.Errors.of(rows.times, fit.residuals(path), rows["links"], ranges.noise)


def _floor_worth(rows: Timeline, times: Floats) -> Floats:
    return np.where(near(rows.times[rows["detours"] != 0], times, _HEARD / 2), _ON_FLOOR, 1.0)


def _worth(times: Floats, curve: Curve, round_: Round) -> Floats:
    """Of each measurement: less than one at rest."""
    if round_.resting is None:
        return np.ones(len(times))
    steps = grid_over(curve.start, curve.end)
    return rest_worth(round_.resting, STEP)[steps[1:-1].searchsorted(times, "right")]
