"""The UWB front end: the first fix, each measurement's weight, and when to doubt the estimate."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.factors.blind import Blind
from gptr_ros.factors.range import Range
from gptr_ros.factors.stillness import Stillness
from gptr_ros.factors.tdoa import Tdoa
from gptr_ros.factors.within import Within
from gptr_ros.mapping.multilateration import (
    ANCHOR,
    IS_TDOA,
    REFERENCE,
    VALUE,
    best_fix,
    box_around,
    misfits,
    seeds_in,
)
from gptr_ros.sensors import uwb_blocking, uwb_noise
from gptr_ros.sensors.anchored_imu import AnchoredImu
from gptr_ros.sensors.measurements import NO_ANCHOR, Anchors, Ranges
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.settings import UwbSettings
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.sensors.uwb_links import Links
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.losses import Cauchy
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

log = logging.getLogger(__name__)

_WIDTH = 1.5  # of the Cauchy loss, in σ of the better measurements
_REJECTED = 3.0  # widths off, where a measurement keeps a tenth of its weight
_FEWEST = 8  # measurements that a judgement needs
_DOUBTS = 3  # updates in a row that must agree on another place
_WITHOUT_IMU = 3.0, 10.0, 30.0, 3.0  # loose σ of ω, v, α and a
_HERE = np.zeros((1, 3))


class UwbSensor(Sensor):
    fixes_world = True

    def __init__(
        self, name: str, settings: UwbSettings, anchors: Anchors, imu: AnchoredImu | None
    ) -> None:
        super().__init__(name)
        self.anchors, self._noise, self._imu = anchors, settings.noise, imu
        self._tags = np.reshape(settings.tags or (0.0, 0.0, 0.0), (-1, 3))
        self.links = Links(anchors.ids, several_tags=len(self._tags) > 1)
        self._offset = Parameter(
            "range_offset", settings.range_offset, settings.range_offset_sigma, 1e-3, "m"
        )
        near = np.reshape(settings.start_near, (-1, 3))
        self._box = box_around(np.vstack([anchors.positions, near]))
        self._seeds = near if len(near) else seeds_in(self._box)

        self._rows, self._confused = Timeline(), Timeline()
        self._blocked = np.zeros(len(anchors.ids), bool)
        self._judged_until, self._slack, self._doubts = -np.inf, 0.0, list[float]()
        self._earliest = -np.inf  # older rows would never be placed
        self._unknown: set[int] = set()

    def add(self, times: Floats, measurements: Ranges) -> None:
        _, values, anchors, references, tags = measurements
        is_tdoa = references != NO_ANCHOR
        if not is_tdoa.all() and self._offset not in self.parameters:
            self.parameters = (*self.parameters, self._offset)
        ids = np.stack([anchors, np.where(is_tdoa, references, anchors)])
        rows = np.minimum(self.anchors.ids.searchsorted(ids), len(self.anchors.ids) - 1)
        known = self.anchors.ids[rows] == ids
        if not (kept := known.all(axis=0)).all():
            self._name_unknown(ids[~known], int(np.count_nonzero(~kept)))
        kept &= times >= self._earliest
        (far, near), count = rows[:, kept], np.count_nonzero(kept)
        self._rows.add(
            times[kept],
            geometry=np.column_stack(
                [
                    self.anchors.positions[far],
                    self.anchors.positions[near],
                    is_tdoa[kept],
                    values[kept],
                ]
            ),
            tags=self._tags[tags[kept]],
            links=self.links.number(tags[kept], far, near),
            places=np.full((count, 3), np.nan),  # where the estimate has had the tag
            sigmas=np.full(count, np.inf),
            widths=np.ones(count),
            blocked=np.zeros(count, bool),
        )

    def factors(self, start: float, end: float) -> list[Factor]:
        factors = self._measured(self._rows.between(start, end))
        if len(self._tags) == 1 and not (self._imu and self._imu.heading.known):
            factors = [Blind(factor, whole_attitude=not self._imu) for factor in factors]
        if len(confused := self._confused.between(start, end)):
            factors.append(Within(confused.times, self._box, 0.3))
        times = grid(start, end)
        if len(times := times[~self._imu.covers(times)] if self._imu and len(times) else times):
            factors.append(Stillness(times, _WITHOUT_IMU))
        return factors

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        if not len(span := self._place(problem, end)):
            raise InputError(
                f"{self.name} begins with anchors that the anchor file lacks. Check that their ids agree."
            )
        self._earliest = problem.curve.start
        self._rows.take_before(problem.curve.start)
        knots = problem.curve.knots.copy()
        knots[:, state.POSITION] += self._fix(problem, span, self._seeds, wide=2.0)[0]
        problem = problem.restarted([problem.curve.with_knots(knots)])
        self._weigh(problem, self._place(problem, end), end)
        return problem

    def revise(self, problem: Problem) -> Problem:
        """Once the measurements have kept agreeing on another place, let the estimate go there."""
        if len(self._doubts) < _DOUBTS:
            return problem
        distance, self._doubts = self._doubts[-1], []
        log.info(
            "%s puts the body %.1f m from the estimate, which now follows.", self.name, distance
        )
        self.counts["relocations"] += 1
        return self._let_go(problem, distance)

    def _let_go(self, problem: Problem, distance: float) -> Problem:
        problem = problem.loosened(np.repeat([0.1, distance, 0, min(distance, 3), 0, 0], 3))
        return self._imu.doubt_heading(problem) if self._imu else problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        """The loss is widened by the slack, which starts as the prediction's σ and then shrinks."""
        if not len(span := self._place(solution.problem, end)):
            return True
        spread = self._position_spread(solution)
        self._slack = float(np.sqrt(spread.trace())) if first_round else self._slack / 3
        if first_round:
            self._set_blocked_aside(solution.problem, end, spread)
        return self._weigh(solution.problem, span, end)

    def retire(self, solution: Solution, until: float) -> None:
        if len(old := self._place(solution.problem, until)):
            residuals = self._residuals(solution.problem, old)
            rejected = (np.abs(residuals) > _REJECTED * old["widths"]) | old["blocked"]
            self.counts.update(
                used=int(np.count_nonzero(~rejected)), rejected=int(np.count_nonzero(rejected))
            )
            self.record("UWB", (residuals * _WIDTH / old["widths"])[~rejected])
            self.links.add(old["links"], residuals, rejected)
        self._earliest = until
        self._confused.take_before(until)
        self._rows.take_before(until - uwb_noise.SPAN)

    def findings(self) -> dict[str, Any]:
        return {"unknown_anchors": sorted(self._unknown)} if self._unknown else {}

    def _measured(self, span: Timeline) -> list[Factor]:
        factors: list[Factor] = []
        for is_tdoa in (True, False) if len(span) else ():
            if (
                rows := (span["geometry"][:, IS_TDOA] == is_tdoa)
                & np.isfinite(span["sigmas"])
                & ~span["blocked"]
            ).any():
                geometry, sigmas = span["geometry"][rows], span["sigmas"][rows]
                shared = (
                    span.times[rows],
                    geometry[:, VALUE],
                    sigmas,
                    span["tags"][rows],
                    geometry[:, ANCHOR],
                )
                factors.append(
                    Tdoa(*shared, geometry[:, REFERENCE])
                    if is_tdoa
                    else Range(*shared, self._offset)
                )
                factors[-1].loss = Cauchy(span["widths"][rows] / sigmas)
        return factors

    def _place(self, problem: Problem, end: float) -> Timeline:
        """The window's rows before `end`, with the tag where this estimate has it."""
        if len(span := self._rows.between(problem.curve.start, end)):
            span["places"][:] = self._tag_places(problem, span)
        return span

    def _tag_places(self, problem: Problem, span: Timeline) -> Floats:
        return problem.curve.to_world(span.times, span["tags"])

    def _position_spread(self, solution: Solution) -> Floats:
        return solution.covariances.knots[-1, state.D_POSITION, state.D_POSITION]

    def _seen_from_tag(self, problem: Problem, span: Timeline) -> Floats:
        rows = span["geometry"].copy()
        rows[:, ANCHOR] -= span["places"]
        rows[:, REFERENCE] -= span["places"]
        rows[:, VALUE] -= (1 - rows[:, IS_TDOA]) * problem.value(self._offset)
        return rows

    def _residuals(self, problem: Problem, span: Timeline) -> Floats:
        return misfits(self._seen_from_tag(problem, span), _HERE)

    def _fix(
        self, problem: Problem, span: Timeline, seeds: Floats, wide: float
    ) -> tuple[Floats, Floats]:
        """The shift of the whole path that suits these measurements best, and their residuals then."""
        rows = self._seen_from_tag(problem, span)
        shift = best_fix(rows, seeds, self._box - span["places"][-1], wide, 2 * self._noise)
        return shift[0], misfits(rows, shift)

    def _agreeing(self, residuals: Floats) -> float:
        return int(np.count_nonzero(np.abs(residuals) < 3 * self._noise)) / len(residuals)

    def _set_blocked_aside(self, problem: Problem, end: float, spread: Floats) -> None:
        enough = self._rows.between(-np.inf, end).times[-_FEWEST:][0]
        recent = self._rows.between(min(end - uwb_blocking.SPAN, self._judged_until, enough), end)
        if len(recent) < _FEWEST:
            return
        signs, residuals = self.links.signs(recent["links"]), self._residuals(problem, recent)
        rays = recent["places"][-1] - self.anchors.positions
        self._blocked = uwb_blocking.find_blocked(
            -residuals, signs, rays, spread, self._noise, self._blocked
        )
        recent["blocked"][:] = np.abs(signs) @ self._blocked > 0
        # While few agree, what is left can lure the estimate away. Keep it among the anchors meanwhile.
        if self._agreeing(residuals) < 0.6:
            self._confused.add(grid(max(self._judged_until, problem.curve.start), end))
        self._judged_until = end
        self._seek_second_opinion(problem, recent, residuals)

    def _weigh(self, problem: Problem, span: Timeline, end: float) -> bool:
        recent = self._rows.between(min(end - uwb_noise.SPAN, problem.curve.start), end)
        if not len(recent := recent.where(~recent["blocked"])):
            return True
        shift, residuals = self._fix(problem, recent, _HERE, wide=max(3 * self._slack, 0.5))
        agreement = uwb_noise.measure(residuals, recent["links"], self._noise, self._blocked)
        since = self._imu.rest.since if self._imu else None
        repeats = len(recent) / max(end - recent.times[0], 0.2) / len(self.anchors.ids)
        span["sigmas"][:] = agreement.sigma(repeats, resting=0.0 if since is None else end - since)
        span["widths"][:] = np.hypot(
            _WIDTH * agreement.core, max(self._slack, float(np.linalg.norm(shift)))
        )
        return self._slack < 2 * agreement.core

    def _seek_second_opinion(self, problem: Problem, recent: Timeline, residuals: Floats) -> None:
        """If the estimate suits few measurements, search everywhere, and note a much better place."""
        self.concern = f"most of {self.name} disagrees with the estimate" * (
            self._agreeing(residuals) < 0.4
        )
        doubts, self._doubts = self._doubts, []
        if self.concern:
            shift, better = self._fix(
                problem, recent, np.vstack([_HERE, self._seeds - recent["places"][-1]]), wide=2.0
            )
            own, rival = (np.quantile(np.abs(r), 0.7) for r in (residuals, better))
            distance = float(np.linalg.norm(shift))
            if rival < min(4 * self._noise, own / 3) and distance > 5 * self._noise:
                self._doubts = [*doubts, distance]

    def _name_unknown(self, ids: Ints, count: int) -> None:
        self.counts["unknown_anchor"] += count
        if (new := set(ids.tolist()) - self._unknown) and len(self._unknown) < 100:
            self._unknown |= new
            log.warning(
                "Skipping anchor %s on %s: the anchor file lacks it.",
                ", ".join(map(str, sorted(new))),
                self.name,
            )
