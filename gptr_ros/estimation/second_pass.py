"""Solve a whole run again, from every sensor's recorded measurements, so that no early decision is final.

It works in long windows. Memory follows their length, as in the first pass, and the same smoother joins them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.disk import Record, Spool
from gptr_ros.estimation.body import Body
from gptr_ros.geometry import rigid
from gptr_ros.sensors.platform import without_unknown_attitude
from gptr_ros.sensors.replay import InertialReplay, Replay, Round, Sketch, grid_over
from gptr_ros.sensors.roles import Calibrates, Replays
from gptr_ros.sensors.sensor import Measures
from gptr_ros.sensors.timeline import grid
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.levenberg_marquardt import Solution, solve
from gptr_ros.solver.marginalization import marginalize
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.interpolation import ON_A_KNOT

_STEP, _LAG = 50.0, 15.0  # seconds that leave a window, and that stay for the next
_PART, _OVERLAP = 120.0, 30.0  # seconds of the guess that are made at once, and seen on each side
_SHOWN_HEADING = 0.12  # radians of σ
# Radians of σ from which the window can refine a heading, and the same where the sketch has found it too.
_USABLE_HEADING, _CONFIRMED_HEADING = 0.2, 0.25


class SecondPass:
    def __init__(self, body: Body, last: Problem, replays: Sequence[Replay]) -> None:
        self._body, self._platform, self._last, self._replays = body, body.platform, last, replays
        self._imu = next((replay for replay in replays if isinstance(replay, InertialReplay)), None)
        self._is_heading_given = not body.platform.has_only_positions or body.platform.measures(
            Measures.HEADING
        )

    @classmethod
    def of(
        cls, body: Body, last: Problem, since: float, calibrating: Sequence[Calibrates] = ()
    ) -> "SecondPass | None":
        """`last` is the window's estimate, which begins at `since`. Later updates leave the result alone.

        There is none where nothing fixes the world, or where a sensor has not kept its measurements.
        """
        platform, keeping = body.platform, body.platform.all(Replays)
        if body.given_T_solved(last) is None or len(keeping) < len(platform.sensors):
            return None
        own: dict[object, Replay] = {each: each.calibration_replay(since) for each in calibrating}
        return cls(body.frozen(), last, [own.get(each) or each.replay(since) for each in keeping])

    @property
    def knows_heading(self) -> bool:
        return self._is_heading_given or bool(self._imu and self._imu.knows_heading)

    def run(self, online: Curve) -> tuple[Solution, Sequence[Record], Floats]:
        """The last window's solution, the history of those before, and the last one's drift covariances."""
        guess, history = self.guess(online), Spool()
        step, lag = (round(seconds / guess.model.dt) for seconds in (_STEP, _LAG))
        problem, taken = self.problem(guess.with_knots(guess.knots[:1])), 1
        while True:
            is_last = len(guess.knots) - taken < step + 2 * lag
            more = guess.knots[taken : None if is_last else taken + step + lag * (taken == 1)]
            taken += len(more)
            longer = problem.curve.with_knots(np.concatenate([problem.curve.knots, more]))
            solution, drifts = self.solve(replace(problem, curves=(longer,)))
            if is_last:
                return solution, history.records, drifts
            leaving = len(longer.knots) - lag
            problem, departure = marginalize(solution, leaving)
            history.append([*departure, drifts[:leaving]])

    def guess(self, online: Curve) -> Curve:
        """The first pass, but where the sensors together draw a likelier path."""
        knots, times = online.knots.copy(), online.knot_times
        for frame in self._platform.frames.values():
            if frame.is_placed and not frame.is_held and (past := times < frame.held_until).any():
                knots[past] = state.change_world(
                    knots[past], rigid.invert(frame.world_T_solved(self._last))
                )[0]
        online = online.with_knots(knots.copy())
        for start in np.arange(online.start, online.end, _PART):
            sketch = self._sketch(
                online,
                max(start - _OVERLAP, online.start),
                min(start + _PART + _OVERLAP, online.end),
            )
            own = (times >= start - 1e-6) & (times <= start + _PART + 1e-6)
            own &= np.interp(times, sketch.times, sketch.is_redrawn) > 0
            knots[own] = sketch.states(times[own])
        return online.with_knots(knots)

    def problem(self, guess: Curve, first: Iterable[Parameter] = ()) -> Problem:
        """With the prior that the first pass began from."""
        frames = [frame.parameter for frame in self._platform.frames.values()]
        parameters = [*first, *frames, *(p for replay in self._replays for p in replay.parameters)]
        problem = self._body.pin(
            Problem.starting_from([guess], START_SIGMA, parameters), mapped=False
        )
        for parameter in frames:
            problem = problem.with_value(parameter, self._last.value(parameter))
        return self._platform.level_frames(problem, set())

    def solve(self, problem: Problem) -> tuple[Solution, Floats]:
        """One window, and for each knot the covariance (6×6) of the errors that the solver cannot see."""
        if self._imu and not self.knows_heading:
            # A sketch from few measurements may hide a heading that the whole solution shows.
            solution = self._solved(problem, knows_heading=True, is_hurried=False)
            if _heading_sigma(solution, len(problem.curve.knots) // 2) < _SHOWN_HEADING:
                return solution, self._lasting(solution.problem)
        solution = self._solved(problem, self.knows_heading, is_hurried=False)
        return solution, self._lasting(solution.problem)

    def solve_recent(self, problem: Problem) -> tuple[Solution, bool]:
        """In half the rounds, for the window to go on from, and whether the heading at its end is known."""
        if self._is_heading_given or not self._imu:
            return self._solved(problem, self.knows_heading, is_hurried=True), self.knows_heading
        solution = self._solved(problem, knows_heading=True, is_hurried=True)
        limit = _CONFIRMED_HEADING if self.knows_heading else _USABLE_HEADING
        return solution, _heading_sigma(solution, -1) < limit

    def _solved(self, problem: Problem, knows_heading: bool, is_hurried: bool) -> Solution:
        curve, imu = problem.curve, self._imu
        ticks = grid(curve.start, curve.end)
        has_imu = imu.covers(ticks) if imu and len(ticks) else np.zeros(len(ticks), bool)
        resting = imu.resting(grid_over(curve.start, curve.end)) if imu else None
        stride = 1 + is_hurried
        for number in range(0, max(replay.rounds for replay in self._replays), stride):
            factors = [
                f
                for replay in self._replays
                for f in replay.factors(problem, Round(number, has_imu, resting))
            ]
            factors = without_unknown_attitude(factors, knows_heading, imu is not None)
            solution = solve(problem, factors, iterations=2 * stride, tolerance=3.0)
            problem = solution.problem
        return solution

    def _sketch(self, online: Curve, start: float, end: float) -> Sketch:
        times = grid_over(start + ON_A_KNOT, end)
        poses = online.poses(np.clip(times, online.start, online.end))
        resting = self._imu.resting(times) if self._imu else None
        weights = np.zeros(len(times))
        sketch = Sketch(
            times, poses[:, state.POSITION], poses[:, state.ROTATION], weights, resting, weights > 0
        )
        for replay in self._replays:
            replay.weigh(sketch)
        for replay in self._replays:
            replay.redraw(sketch)
        if self._imu:
            self._imu.orient(sketch)
        return sketch

    def _lasting(self, problem: Problem) -> Floats:
        """At each knot, those of the best sensor that is heard there, or else of the best."""
        if not (found := [each for replay in self._replays if (each := replay.lasting(problem))]):
            return np.zeros((len(problem.curve.knots), 6, 6))
        covariances, is_heard = map(np.array, zip(*found, strict=True))
        sizes = np.where(
            is_heard | ~is_heard.any(axis=0), np.trace(covariances, axis1=2, axis2=3), np.inf
        )
        return covariances[sizes.argmin(axis=0), np.arange(sizes.shape[1])]


def _heading_sigma(solution: Solution, knot: int) -> float:
    up = solution.problem.curve.knots[knot, 2]
    return float(np.sqrt(up @ solution.covariances.knots[knot, :3, :3] @ up))
