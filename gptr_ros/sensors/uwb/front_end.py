"""The UWB front end: the first fix, each measurement's weight, and when to doubt the estimate."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.factors.without_heading import WithoutHeading
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.imu.beside_positions import ImuBesidePositions
from gptr_ros.sensors.measurements import NO_ANCHOR, Anchors, Ranges
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.sensors.uwb import noise
from gptr_ros.sensors.uwb.nlos import NlosDetector
from gptr_ros.sensors.uwb.ranges import RangeBuffer
from gptr_ros.sensors.uwb.relocalization import WIDE_SEARCH, Consistency, Relocalizer
from gptr_ros.sensors.uwb.replay import UwbReplay, motion_priors
from gptr_ros.sensors.uwb.revision import Revision
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

log = logging.getLogger(__name__)

_REJECTED = 3.0  # widths of the loss, where a measurement keeps a tenth of its weight


class UwbSensor(Sensor):
    fixes_world = True

    def __init__(
        self, name: str, settings: UwbSettings, anchors: Anchors, imu: ImuBesidePositions | None
    ) -> None:
        super().__init__(name)
        self.ranges, self._imu = RangeBuffer(name, settings, anchors), imu
        self._nlos, self._weigher = NlosDetector(self.ranges), noise.Weigher(self.ranges)
        self._relocalizer = Relocalizer()
        self._revision, self._tape = Revision(), Tape("geometry", "tags", "links", "blocked")
        self._tags_show_heading = settings.tags_show_heading

    def add(self, times: Floats, measurements: Ranges) -> None:
        is_two_way = (measurements.references == NO_ANCHOR).any()
        if is_two_way and self.ranges.offset not in self.parameters:
            self.parameters = (*self.parameters, self.ranges.offset, self.ranges.anchor_offsets)
        if unknown := self.ranges.add(times, measurements):
            self.counts["unknown_anchor"] += unknown

    def factors(self, start: float, end: float) -> list[Factor]:
        factors = self.ranges.factors(self.ranges.rows.between(start, end))
        if not self._tags_show_heading and not (self._imu and self._imu.heading.known):
            factors = [WithoutHeading(factor, whole_attitude=not self._imu) for factor in factors]
        times = grid(start, end)
        has_imu = (
            self._imu.covers(times) if self._imu and len(times) else np.zeros(len(times), bool)
        )
        factors += self.ranges.held_inside(self._weigher.poor_times.between(start, end).times)
        return [*factors, *motion_priors(times, has_imu)]

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        ranges = self.ranges
        if not len(span := self._placed(problem, end)):
            raise InputError(
                f"{self.name} begins with anchors that the anchor file lacks. Check that their ids agree."
            )
        ranges.earliest = problem.curve.start
        ranges.rows.take_before(problem.curve.start)
        knots = problem.curve.knots.copy()
        knots[:, state.POSITION] += ranges.best_shift(problem, span, ranges.seeds, WIDE_SEARCH)[0]
        problem = problem.restarted([problem.curve.with_knots(knots)])
        self._weigh(problem, self._placed(problem, end), end)
        return problem

    def revise(self, problem: Problem) -> Problem:
        if self._revision.is_due(problem.curve) and (replay := self.replay(problem.curve.start)):
            problem = self._revision.revised(problem, replay)
            self._relocalizer = Relocalizer()
            if self._imu:
                self._imu.take_heading(replay.knows_heading)
        if self._relocalizer.state is not Consistency.ELSEWHERE:
            return problem
        distance = self._relocalizer.take_distance()
        log.info(
            "%s puts the body %.1f m from the estimate, which now follows.", self.name, distance
        )
        self.counts["relocations"] += 1
        return self._loosened(problem, distance)

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        if not len(span := self._placed(solution.problem, end)):
            return True
        if first_round:
            covariance = self._position_covariance(solution)
            self._weigher.slack = float(np.sqrt(covariance.trace()))
            self._check(solution.problem, end, covariance)
        else:
            self._weigher.slack /= 3
        return self._weigh(solution.problem, span, end)

    def retire(self, solution: Solution, until: float) -> None:
        if len(old := self._placed(solution.problem, until)):
            residuals = self.ranges.residuals(solution.problem, old)
            rejected = (np.abs(residuals) > _REJECTED * old["widths"]) | old["blocked"]
            self.counts.update(
                used=int(np.count_nonzero(~rejected)), rejected=int(np.count_nonzero(rejected))
            )
            self.record("UWB", (residuals * noise.LOSS_WIDTH / old["widths"])[~rejected])
            self.ranges.links.add(old["links"], residuals, rejected)
            if self.fixes_world:
                self._tape.add(old)
                lasting = np.array([self._weigher.lasting])
                (self.drift,) = self.ranges.fix_covariances(
                    old["places"][-1:], self.ranges.rows, lasting
                )
        if self.fixes_world:
            self._revision.note(solution.problem.curve, until)
        self._weigher.poor_times.take_before(until)
        self.ranges.earliest = until
        self.ranges.rows.take_before(until - noise.SPAN)

    def replay(self, since: float) -> UwbReplay | None:
        tape = self._tape.with_rows(self.ranges.rows.between(since, np.inf))
        imu = self._imu.recorded(since) if self._imu else None
        return UwbReplay(tape, self.ranges, self.parameters, imu, self._tags_show_heading)

    def forget_before(self, time: float) -> None:
        self._tape.forget_before(time)

    def findings(self) -> dict[str, Any]:
        unknown = self.ranges.unknown_anchors
        return {"unknown_anchors": sorted(unknown)} if unknown else {}

    def _placed(self, problem: Problem, end: float) -> Timeline:
        """The window's rows before `end`, with the tag where this estimate has it."""
        if len(span := self.ranges.rows.between(problem.curve.start, end)):
            span["places"][:] = self._tag_places(problem, span)
        return span

    def _check(self, problem: Problem, end: float, position_covariance: Floats) -> None:
        """Look for blocked anchors, and for a better place."""
        if not (checked := self._nlos.check(problem, end, position_covariance)):
            return
        recent, residuals = checked
        self._relocalizer.check(self.ranges, problem, recent, residuals)
        if self._relocalizer.state is Consistency.AGREEING:
            self.report(Condition.TRACKING)
        else:
            self.report(Condition.WEAK, f"most of {self.name} disagrees with the estimate")

    def _weigh(self, problem: Problem, span: Timeline, end: float) -> bool:
        since = self._imu.rest.since if self._imu and self._imu.rest.is_proven else None
        resting = 0.0 if since is None else end - since
        return self._weigher.weigh(problem, span, end, self._nlos.blocked, resting)

    def _tag_places(self, problem: Problem, span: Timeline) -> Floats:
        return problem.curve.to_world(span.times, span["tags"])

    def _position_covariance(self, solution: Solution) -> Floats:
        return solution.covariances.knots[-1, state.D_POSITION, state.D_POSITION]

    def _loosened(self, problem: Problem, distance: float) -> Problem:
        """With a prior that lets the estimate move by this distance."""
        problem = problem.loosened(np.repeat([0.1, distance, 0, min(distance, 3), 0, 0], 3))
        return self._imu.doubt_heading(problem) if self._imu else problem
