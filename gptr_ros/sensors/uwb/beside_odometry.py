"""UWB beside odometry. It first finds where the odometry lies among the anchors, and then joins in."""

import logging
from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.imu.body_frame import BodyFrame
from gptr_ros.sensors.measurements import Anchors
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.uwb.anchor_alignment import Stretch, align
from gptr_ros.sensors.uwb.front_end import UwbSensor
from gptr_ros.sensors.uwb.multilateration import best_fix
from gptr_ros.sensors.uwb.relocalization import WIDE_SEARCH
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

log = logging.getLogger(__name__)

_SPAN, _RETRY = 8.0, 0.4  # seconds of odometry that a search looks back on, and between searches
_MOST_ROWS = 500
_INDEPENDENT = 80.0  # measurements a second whose errors can be taken to differ
_RATES = np.r_[state.D_VELOCITY, state.D_ACCELERATION]


class UwbBesideOdometry(UwbSensor):
    fixes_world = False
    alignment: WorldAlignment

    def __init__(
        self,
        name: str,
        settings: UwbSettings,
        anchors: Anchors,
        body: BodyFrame,
        alignment: WorldAlignment,
    ) -> None:
        super().__init__(name, settings, anchors, None)
        self._body, self.alignment, self.parameters = body, alignment, (alignment.parameter,)
        self._past, self._next_try, self._joined = Timeline(), -np.inf, False
        self._rates_spread, self._anchor_tilt, self._tilt_sigma = (
            np.eye(6),
            max(settings.anchor_tilt, 1e-3),
            0.3,
        )

    def factors(self, start: float, end: float) -> list[Factor]:
        factors = self.ranges.factors(self.ranges.rows.between(start, end)) if self._joined else []
        return [self.alignment.wrap(self._body.wrap(factor)) for factor in factors]

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        return problem

    def replay(self, since: float) -> None:
        """The odometry's measurements are not kept."""

    def revise(self, problem: Problem) -> Problem:
        if (
            self.alignment.is_pending
            and len(self._past) > 30
            and self._past.times[-1] > self._next_try
        ):
            self._next_try = self._past.times[-1] + _RETRY
            problem = self._seek_place(problem)
        if not self._joined and self.alignment.nominal is not None:
            self._joined, self._past = True, Timeline()
            self.report(Condition.TRACKING)
            self.ranges.rows.take_before(problem.curve.start)
            if imu := self._body.imu:
                problem = self.alignment.levelled(
                    problem, imu.parameters.gravity_tilt, self._anchor_tilt
                )
        return super().revise(problem)

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        return not self._joined or super().associate(solution, end, first_round)

    def retire(self, solution: Solution, until: float) -> None:
        self.alignment.before_slide(until - solution.problem.curve.start)
        if self._joined:
            return super().retire(solution, until)
        if len(old := self._placed(solution.problem, until)):
            self._past.add(old.times, geometry=old["geometry"], places=old["places"])
        self._past.take_before(until - _SPAN)
        self.ranges.rows.take_before(until)
        self._rates_spread = solution.covariances.knots[0][np.ix_(_RATES, _RATES)]
        if imu := self._body.imu:
            self._tilt_sigma = float(
                np.sqrt(solution.covariance(imu.parameters.gravity_tilt).trace() + 0.02**2)
            )
        self.report(
            Condition.ABSENT, "waiting for motion to show how the odometry lies among the anchors"
        )
        return None

    def _seek_place(self, problem: Problem) -> Problem:
        past, imu = self._past.every(len(self._past) // _MOST_ROWS + 1), self._body.imu
        now, pivot = past.times[-1], past["places"][-1]
        lately = self._past.between(min(now - 0.3, past.times[-20]), np.inf)["geometry"]
        (here,) = best_fix(
            lately, self.ranges.seeds, self.ranges.box, WIDE_SEARCH, 2 * self.ranges.noise
        )
        ups = [imu.up(problem)] if imu else np.outer([1, -1], [0, 0, 1.0])
        sigma = self.ranges.noise * np.sqrt(
            max(len(past) / float(np.ptp(past.times) + 0.1) / _INDEPENDENT, 1)
        )
        stretch = Stretch(
            past["geometry"], now - past.times, past["places"] - pivot, self._rates_spread
        )
        found = align(
            stretch, here, [*map(rigid.level, ups)], self._tilt_sigma, self.ranges.noise, sigma
        )
        if found is None:
            return problem
        log.info("Found how the odometry lies among the anchors.")
        self.alignment.place(found.world_T_stretch @ rigid.transform(np.eye(3), -pivot), pivot)
        return self.alignment.with_velocity_change(problem, found.velocity, 3 * self.ranges.noise)

    def _tag_places(self, problem: Problem, span: Timeline) -> Floats:
        places = problem.curve.to_world(
            span.times, rigid.apply(self._body.track_T_body(problem), span["tags"])
        )
        return (
            rigid.apply(self.alignment.world_T_solved(problem), places) if self._joined else places
        )

    def _position_covariance(self, solution: Solution) -> Floats:
        """An alignment that was just placed is better than its prior says."""
        problem = solution.problem
        spread = self.alignment.covariances(solution, problem.curve.knot_times[-1:])[0, 3:6, 3:6]
        rotation = self.alignment.world_T_solved(problem)[:3, :3]
        return rotation @ spread @ rotation.T / max(spread.trace(), 1.0)

    def _loosened(self, problem: Problem, distance: float) -> Problem:
        self.alignment.loosen(distance)
        return problem.loosened(np.repeat([0, 0, 0, min(distance, 3), 0, 0], 3))
