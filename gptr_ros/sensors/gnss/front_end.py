"""GNSS with at most an IMU. The solver's frame is east, north and up from the datum."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.without_heading import WithoutHeading
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.gnss.fixes import REJECTED, FixBuffer, sizes
from gptr_ros.sensors.gnss.replay import LASTING, GnssReplay, without_imu
from gptr_ros.sensors.gnss.settings import GnssSettings
from gptr_ros.sensors.imu.beside_positions import ImuBesidePositions
from gptr_ros.sensors.measurements import Fixes
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_SLOWEST = 1.0  # seconds between fixes, unless they show otherwise
_SETTLED, _LATE = (
    0.008,
    0.02,
)  # seconds: the σ from which the offset is known, and the size from which it matters
_SIGNIFICANT, _EXACT = (
    4,
    10,
)  # σ in an offset: one that is surely there, and one not worth waiting on
_IN_A_ROW = 3  # rejected fixes, from which that is a concern


class GnssSensor(Sensor):
    fixes_world = True

    def __init__(
        self,
        name: str,
        settings: GnssSettings,
        antenna: Floats,
        imu: ImuBesidePositions | None,
        offset_sigma: float,
    ) -> None:
        super().__init__(name)
        self.fixes, self._imu = FixBuffer(settings, antenna, offset_sigma), imu
        self._offset = 0.0, np.inf  # and its σ
        self._tape, self._rejections, self._newest = (
            Tape("positions", "stated", "scales"),
            0,
            -np.inf,
        )
        self._period = _SLOWEST

    @property
    def period(self) -> float:
        return self._period

    def add(self, times: Floats, measurements: Fixes) -> None:
        if times[0] > self._newest:
            self._period = min(1.2 * self._period, times[0] - self._newest, 10 * _SLOWEST)
        self._newest = max(self._newest, times[-1])
        self.fixes.add(times, measurements)

    def factors(self, start: float, end: float) -> list[Factor]:
        factors, ticks = self.fixes.factors(self.fixes.rows.between(start, end)), grid(start, end)
        if not (self._imu and self._imu.heading.known):
            factors = [WithoutHeading(factor, whole_attitude=not self._imu) for factor in factors]
        return factors + without_imu(
            ticks[~self._imu.covers(ticks)] if self._imu and len(ticks) else ticks
        )

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        knots = problem.curve.knots.copy()
        knots[:, state.POSITION] += self.fixes.rows["positions"][0]
        return problem.restarted([problem.curve.with_knots(knots)])

    def revise(self, problem: Problem) -> Problem:
        """Only the IMU's accelerations date the fixes, and those point nowhere until the heading is known."""
        offset = self.fixes.offset
        if self.parameters or not (offset.free and self._imu and self._imu.heading.known):
            return problem
        self.parameters = (offset,)
        problem = problem.with_parameters(self.parameters)
        # What the earlier fixes have told the prior is of the state that much later.
        shear, prior = np.eye(len(problem.prior.quadratic)), problem.prior
        column = 18 + problem.places[offset].start
        shear[state.D_POSITION, column], shear[state.D_VELOCITY, column] = prior.knot[
            0, [state.VELOCITY, state.ACCELERATION]
        ]
        return replace(problem, prior=replace(prior, quadratic=shear.T @ prior.quadratic @ shear))

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        span = self.fixes.rows.between(solution.problem.curve.start, end)
        if len(span) and len(
            new := span.between(span.times[np.isinf(span["scales"])].min(initial=np.inf), np.inf)
        ):
            self.fixes.weigh(
                new, self._errors(solution.problem, new), self._predicted(solution, new.times)
            )
        return True

    def retire(self, solution: Solution, until: float) -> None:
        old = self.fixes.rows.take_before(until).between(solution.problem.curve.start, until)
        if len(old) and len(old := old.where(np.isfinite(old["scales"]))):
            misses = sizes(self._errors(solution.problem, old), old["stated"]) / old["scales"]
            kept = misses < REJECTED
            self.counts.update(used=int(kept.sum()), rejected=int((~kept).sum()))
            self.record("GNSS", misses[kept] / np.sqrt(3))
            self._rejections = 0 if kept.any() else self._rejections + len(old)
            if self.fixes_world:
                self._tape.add(old)
                self.drift[3:, 3:] = (LASTING * old["scales"][-1]) ** 2 * old["stated"][-1]
        if self._rejections >= _IN_A_ROW:
            self.report(Condition.WEAK, f"the fixes of {self.name} have jumped, and are left out")
        else:
            self.report(Condition.TRACKING)
        offset = self.fixes.offset
        self._offset = (
            solution.problem.value(offset).item(),
            solution.covariance(offset).item() ** 0.5,
        )

    def imu_ahead(self, is_last_word: bool) -> float:
        """Seconds by which the IMU's stamps are ahead of the fixes', once that is known and matters. Else zero."""
        offset, sigma = self._offset
        is_known = sigma < max(_SETTLED, abs(offset) / (_SIGNIFICANT if is_last_word else _EXACT))
        return offset if is_known and abs(offset) > _LATE else 0.0

    def replay(self, since: float) -> GnssReplay | None:
        waiting = self.fixes.rows.between(since, np.inf)
        tape = self._tape.with_rows(
            waiting.where(np.isfinite(waiting["scales"])) if len(waiting) else waiting
        )
        if not self._imu:
            return GnssReplay(tape, self.fixes, None, -np.inf)
        return GnssReplay(tape, self.fixes, self._imu.recorded(since), self._imu.heading_since)

    def forget_before(self, time: float) -> None:
        self._tape.forget_before(time)

    def findings(self) -> dict[str, Any]:
        return {"sigma_over_stated": round(self.fixes.scale, 2)}

    def _errors(self, problem: Problem, span: Timeline) -> Floats:
        places = problem.curve.to_world(span.times, np.tile(self.fixes.antenna, (len(span), 1)))
        ahead = problem.curve.states(span.times)[:, state.VELOCITY] * problem.value(
            self.fixes.offset
        )
        return places + ahead - span["positions"]

    def _predicted(self, solution: Solution, times: Floats) -> Floats:
        """The covariance of the antenna's places, which the time offset moves along the path."""
        velocities = solution.problem.curve.states(times)[:, state.VELOCITY]
        by_offset = (
            velocities[:, :, None]
            * velocities[:, None]
            * solution.covariance(self.fixes.offset).item()
        )
        own = solution.state_covariances(times)[:, state.D_POSITION, state.D_POSITION]
        if self.fixes.offset not in solution.problem.places:
            return own
        shared = (
            solution.shared_covariances(times, self.fixes.offset)[:, state.D_POSITION]
            * velocities[:, None]
        )
        return own + by_offset + shared + np.swapaxes(shared, 1, 2)
