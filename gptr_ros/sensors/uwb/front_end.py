"""The UWB front end: the first fix, each measurement's weight, and when to doubt the estimate."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.measurements import NO_ANCHOR, Anchors, Ranges
from gptr_ros.sensors.platform import SITE, Platform
from gptr_ros.sensors.roles import Beacons, ImuTrust
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.sensors.uwb import floor, noise
from gptr_ros.sensors.uwb.anchor_alignment import AnchorSearch
from gptr_ros.sensors.uwb.multilateration import WIDE
from gptr_ros.sensors.uwb.nlos import NlosDetector
from gptr_ros.sensors.uwb.ranges import NO_SHIFT, RangeBuffer
from gptr_ros.sensors.uwb.relocalization import Relocalizer
from gptr_ros.sensors.uwb.replay import UwbReplay, motion_priors
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

log = logging.getLogger(__name__)

_REJECTED = 3.0  # widths of the loss, where a measurement keeps a tenth of its weight
_SMOOTHING = 0.2  # the newest judgement's share in a running σ
# Times the loss's width and the acceleration's σ. With no later measurements to correct it, an estimate
# that lags behind a manoeuvre would take that manoeuvre's measurements for outliers.
_LOOSER = 3.0


class UwbSensor(Sensor):
    # UWB is too coarse to show a false mean of the accelerometer in the residuals.
    imu_trust = ImuTrust(expects_rectification=True)

    def __init__(
        self, name: str, settings: UwbSettings, anchors: Anchors, platform: Platform
    ) -> None:
        super().__init__(name)
        self.measures = Measures.POSITION
        if settings.tags_show_heading:
            self.measures |= Measures.HEADING
        self._platform = platform
        self.alignment = platform.frame(self, SITE, 0, settings.anchor_tilt)
        self.ranges = RangeBuffer(name, settings, anchors)
        self.beacons = Beacons("anchors", *anchors, are_labelled=True)
        self.lasting: tuple[float, Floats] = -np.inf, np.zeros((6, 6))
        self.relocated_at, self.wants_revision = -np.inf, False
        self._nlos, self._poor_times = NlosDetector(self.ranges), Timeline()
        self._slack = 0.0  # widens the loss: the prediction's σ at first, and less with each round
        self._lasting_sigma, self._scatter = 0.0, settings.noise
        self._search, self._relocalizer = AnchorSearch(self.ranges), Relocalizer()
        self._tape = Tape("geometry", "tags", "links", "blocked", "detours")
        self._has_joined = self._is_two_way = False

    def add(self, times: Floats, measurements: Ranges) -> None:
        self._is_two_way |= bool((measurements.references == NO_ANCHOR).any())
        if unknown := self.ranges.add(times, measurements):
            self.counts["unknown_anchor"] += unknown

    def factors(self, start: float, end: float) -> list[Factor]:
        if not self._has_joined:
            return []
        platform, view = self._platform, self._platform.view(self.alignment)
        times, ranges = grid(start, end), self.ranges
        own = [*ranges.factors(ranges.rows.between(start, end)), *ranges.held_on_side(times)]
        factors = [view.wrap(factor) for factor in own]
        factors = platform.without_unknown_attitude(factors)
        if not (platform.has_only_positions and view.is_held):
            return factors
        has_imu = platform.imu.covers(times) if platform.imu else np.zeros(len(times), bool)
        inside = ranges.held_inside(self._poor_times.between(start, end).times)
        return [*factors, *inside, *motion_priors(times, has_imu, _LOOSER)]

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        if 0 < self.counts["unknown_anchor"] == self.counts["received"] and self.alignment.is_held:
            raise InputError(
                f"{self.name} begins with anchors that the anchor file lacks. Check that their ids agree."
            )
        self._adapt()
        problem = problem.with_parameters(self.parameters)
        if not (self.alignment.is_held and len(span := self._placed(problem, end))):
            return problem
        ranges = self.ranges
        self._join(problem)
        shift, residuals = ranges.best_shift(problem, span, ranges.seeds, WIDE)
        if floor.find_detours(ranges, problem, span, rival=residuals):
            shift = ranges.best_shift(problem, span, ranges.seeds, WIDE)[0]
        knots = problem.curve.knots.copy()
        knots[:, state.POSITION] += shift
        problem = problem.restarted([problem.curve.with_knots(knots)])
        self._weigh(problem, self._placed(problem, end), end)
        return problem

    def revise(self, problem: Problem) -> Problem:
        self._adapt()
        if self.alignment.is_pending:
            problem = self._search.attempt(problem, self.alignment, self._platform.imu)
        if self.alignment.is_placed and not self._has_joined:
            self._join(problem)
        self._has_joined = self.alignment.is_placed
        if not (distance := self._relocalizer.take_distance()):
            return problem
        log.info(
            "%s puts the body %.1f m from the estimate, which now follows.", self.name, distance
        )
        self.counts["relocations"] += 1
        self.relocated_at = problem.curve.end
        return self._loosened(problem, distance)

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        if not (self._has_joined and len(span := self._placed(solution.problem, end))):
            return True
        if first_round:
            covariance = self._position_covariance(solution)
            self._slack = float(np.sqrt(covariance.trace()))
            self._check(solution.problem, end, covariance)
        else:
            self._slack /= 3
        return self._weigh(solution.problem, span, end)

    def retire(self, solution: Solution, until: float) -> None:
        old = self._placed(solution.problem, until)
        if not self._platform.measures(Measures.SCENE):
            self._tape.add(old)
        if not self._has_joined:
            self._search.note(solution, old, until, self._platform.imu)
            self.report(
                Condition.ABSENT,
                "waiting for motion to show how the odometry lies among the anchors",
                "not_placed",
            )
        elif len(old):
            self._account(solution.problem, old)
        self._poor_times.take_before(until)
        self.ranges.earliest = until
        self.ranges.rows.take_before(noise.since(self.ranges.rows.times, until))

    def replay(self, since: float) -> UwbReplay:
        tape = self._tape.with_rows(self.ranges.rows.between(since, np.inf))
        view = self._platform.view(self.alignment)
        leads = view.is_held and self._platform.has_only_positions
        return UwbReplay(tape, self.ranges, self.parameters, view, leads)

    def start_was_revised(self) -> None:
        self._relocalizer = Relocalizer()

    def forget_before(self, time: float) -> None:
        self._tape.forget_before(time)

    def findings(self) -> dict[str, Any]:
        unknown = self.ranges.unknown_anchors
        found: dict[str, Any] = {"unknown_anchors": sorted(unknown)} if unknown else {}
        return found | ({"side": self.ranges.plane.side} if self.ranges.plane else {})

    def add_to_summary(self, summary: dict[str, Any], solution: Solution) -> None:
        summary["uwb_links"] = self.ranges.links.table()

    def _adapt(self) -> None:
        ranges = self.ranges
        odometries = [s for s in self._platform.sensors if Measures.ODOMETRY in s.measures]
        has_wheels = any(
            s.findings().get("planar") for s in odometries if Measures.SCENE not in s.measures
        )
        ranges.adapt(bool(odometries), has_wheels)
        of_ranges = (ranges.offset, ranges.anchor_offsets, ranges.scale) if self._is_two_way else ()
        self.parameters = (*of_ranges, ranges.lever_arm)

    def _join(self, problem: Problem) -> None:
        self._has_joined, self.ranges.earliest = True, problem.curve.start
        self.ranges.rows.take_before(problem.curve.start)
        self.report(Condition.TRACKING)

    def _account(self, problem: Problem, old: Timeline) -> None:
        residuals = self.ranges.residuals(problem, old)
        widths = old["widths"] / _LOOSER
        rejected = (np.abs(residuals) > _REJECTED * widths) | old["blocked"] | (old["detours"] != 0)
        self.counts.update(
            used=int(np.count_nonzero(~rejected)), rejected=int(np.count_nonzero(rejected))
        )
        self.record("UWB", (residuals * noise.LOSS_WIDTH / widths)[~rejected])
        self.ranges.links.add(old["links"], residuals, rejected)
        if self.alignment.is_held:
            ranges, sigmas = self.ranges, np.array([self._lasting_sigma])
            (covariance,) = ranges.fix_covariances(old["places"][-1:], ranges.rows, sigmas)
            self.lasting = old.times[-1], covariance

    def _placed(self, problem: Problem, end: float) -> Timeline:
        """The window's rows before `end`, with the tag where this estimate has it."""
        if len(span := self.ranges.rows.between(problem.curve.start, end)):
            span["places"][:] = self._platform.view(self.alignment).points(
                problem, span.times, span["tags"] + problem.value(self.ranges.lever_arm)
            )
        return span

    def _check(self, problem: Problem, end: float, position_covariance: Floats) -> None:
        """Look for reflections, for blocked anchors, and for a better place."""
        is_on_floor = self._is_on_floor(problem, end)
        if not (checked := self._nlos.check(problem, end, position_covariance)):
            return
        agrees = self._relocalizer.agrees(self.ranges, problem, *checked, self._scatter)
        # A hard landing misleads the IMU.
        self.wants_revision = not agrees and bool(checked[0]["places"][-1, 2] < floor.NEAR / 2)
        if not agrees:
            self.report(
                Condition.WEAK, f"most of {self.name} disagrees with the estimate", "disagreement"
            )
        elif is_on_floor:
            self.report(
                Condition.WEAK,
                f"{self.name} seems to be on the floor, and to hear the low anchors only by reflection",
                "outliers",
            )
        else:
            self.report(Condition.TRACKING)

    def _is_on_floor(self, problem: Problem, end: float) -> bool:
        rows = self.ranges.rows.between(-np.inf, end)
        is_near = rows["places"][-1, 2] < floor.NEAR + self._slack
        if not (is_near and self._platform.has_only_positions and self.alignment.is_held):
            return False
        since = min(rows.times[-noise.FEWEST :][0], self._nlos.checked_until)
        return floor.find_detours(self.ranges, problem, rows.between(since, end))

    def _weigh(self, problem: Problem, span: Timeline, end: float) -> bool:
        """By the residuals of the best fix, so the estimate's own error plays no part. True once the slack is gone."""
        ranges, imu, start = self.ranges, self._platform.imu, problem.curve.start
        recent = ranges.rows.between(min(noise.since(ranges.rows.times, end), start), end)
        if not len(recent := recent.where(~recent["blocked"])):
            return True
        shift, residuals = ranges.best_shift(problem, recent, NO_SHIFT, max(3 * self._slack, 0.5))
        errors = noise.Errors.of(recent.times, residuals, recent["links"], ranges.noise)
        self._lasting_sigma += _SMOOTHING * (errors.lasting_sigmas[-1] - self._lasting_sigma)
        self._scatter += _SMOOTHING * (errors.core[-1] - self._scatter)
        if errors.broad[-1] > ranges.poor:
            self._poor_times.add(grid(self._poor_times.times.max(initial=start) + 1e-6, end))
        span["sigmas"][:] = errors.sigmas[-1]
        if imu and imu.resting_since is not None and self._platform.has_only_positions:
            repeats = (end - imu.resting_since) / noise.REST_WORTH
            span["sigmas"][:] *= 1 + np.sqrt(errors.lasting) * repeats
        slack = max(self._slack, float(np.linalg.norm(shift)))
        span["widths"][:] = _LOOSER * errors.widths(slack)[-1]
        return self._slack < 2 * errors.core[-1]

    def _position_covariance(self, solution: Solution) -> Floats:
        problem = solution.problem
        if self.alignment.is_held:
            return solution.covariances.knots[-1, state.D_POSITION, state.D_POSITION]
        spread = self.alignment.covariances(solution, problem.curve.knot_times[-1:])[0, 3:6, 3:6]
        rotation = self.alignment.world_T_solved(problem)[:3, :3]
        # An alignment that was just placed is better than its prior says.
        return rotation @ spread @ rotation.T / max(spread.trace(), 1.0)

    def _loosened(self, problem: Problem, distance: float) -> Problem:
        """With a prior that lets the estimate, or else the alignment, move by this distance."""
        if not self.alignment.is_held:
            self.alignment.loosen(distance)
            return problem.loosened(np.repeat([0, 0, 0, min(distance, 3), 0, 0], 3))
        problem = problem.loosened(np.repeat([0.1, distance, 0, min(distance, 3), 0, 0], 3))
        return self._platform.imu.forget_heading(problem) if self._platform.imu else problem
