"""GNSS beside odometry. Once the path is long enough to show a heading, it places the odometry on the Earth."""

import logging
from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.gnss.front_end import GnssSensor
from gptr_ros.sensors.gnss.settings import GnssSettings
from gptr_ros.sensors.imu.body_frame import BodyFrame
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

log = logging.getLogger(__name__)

_MOST_KEPT, _FEWEST = 2000, 6  # fixes that a placing is made from
_GOOD_ENOUGH = 0.06  # radians of σ, of the heading
_OFFSET_SIGMA = 0.05  # seconds between the odometry's clock and the receiver's
_WIDEST = 10.0  # metres of a prediction's σ
_TILT_SIGMA = 0.003  # radians between the ellipsoid's normal and gravity as an IMU finds it
_UPRIGHT = 0.2  # radians of σ, of an odometry's z axis where no IMU shows up


def place_on_earth(
    places: Floats, fixes: Floats, sigmas: Floats, up: Floats, up_sigma: float
) -> Floats | None:
    """The world_T_solved that lays the antenna's places on their fixes. None while the heading is open."""
    weights, scale = sigmas**-2.0, 1.0
    for _ in range(6):
        own, true = (each - np.average(each, axis=0, weights=weights) for each in (places, fixes))
        u, _, vt = np.linalg.svd((weights * true.T) @ own + np.outer([0, 0, 1], up) / up_sigma**2)
        rotation = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt
        misses = np.linalg.norm(own @ rotation.T - true, axis=1) / sigmas
        scale = max(float(np.median(misses)) / 1.5, 1.0)
        weights = (scale * sigmas) ** -2.0 / (1 + (misses / (3 * scale)) ** 2) ** 2
    lever = weights @ ((own @ rotation.T)[:, :2] ** 2).sum(axis=1)
    if lever < _GOOD_ENOUGH**-2:
        return None
    return rigid.transform(
        rotation, np.average(fixes - places @ rotation.T, axis=0, weights=weights)
    )


class GnssBesideOdometry(GnssSensor):
    fixes_world = False
    locates = False
    alignment: WorldAlignment

    def __init__(
        self,
        name: str,
        settings: GnssSettings,
        antenna: Floats,
        body: BodyFrame,
        alignment: WorldAlignment,
    ) -> None:
        super().__init__(name, settings, antenna, None, offset_sigma=_OFFSET_SIGMA)
        self._body, self.alignment, self._past, self._has_joined = (
            body,
            alignment,
            Timeline(),
            False,
        )
        self.parameters = alignment.parameter, self.fixes.offset

    def factors(self, start: float, end: float) -> list[Factor]:
        factors = self.fixes.factors(self.fixes.rows.between(start, end))
        return [self.alignment.wrap(self._body.wrap(factor)) for factor in factors]

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        return problem

    def revise(self, problem: Problem) -> Problem:
        past, imu = self._past, self._body.imu
        has_gravity = imu is not None and imu.senses_gravity
        if self.alignment.is_pending and len(past) >= _FEWEST:
            up = imu.up(problem) if imu and has_gravity else np.array([0, 0, 1.0])
            found = place_on_earth(
                past["places"],
                past["positions"],
                past["sigmas"],
                up,
                _TILT_SIGMA if has_gravity else _UPRIGHT,
            )
            if found is not None:
                log.info("Found how the odometry lies on the Earth.")
                self.alignment.place(found, past["places"][-1])
                self._past = Timeline()
                if imu and has_gravity:
                    problem = self.alignment.levelled(
                        problem, imu.parameters.gravity_tilt, _TILT_SIGMA
                    )
        self._has_joined = self.alignment.nominal is not None
        return problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        return not self._has_joined or super().associate(solution, end, first_round)

    def retire(self, solution: Solution, until: float) -> None:
        curve = solution.problem.curve
        self.alignment.before_slide(
            until - curve.start, float(np.linalg.norm(curve.knots[0, state.VELOCITY]))
        )
        if self._has_joined:
            return super().retire(solution, until)
        if len(old := self.fixes.rows.take_before(until).between(curve.start, until)):
            sigmas = np.sqrt(np.trace(old["stated"], axis1=1, axis2=2) / 3)
            self._past.add(
                old.times,
                places=self._places(solution.problem, old),
                positions=old["positions"],
                sigmas=sigmas,
            )
            self._past.take_before(self._past.times[-_MOST_KEPT:][0])
        return self.report(
            Condition.ABSENT, "waiting for motion to show how the odometry lies on the Earth"
        )

    def replay(self, since: float) -> None:
        """The odometry's measurements are not kept."""

    def _places(self, problem: Problem, span: Timeline) -> Floats:
        antenna = rigid.apply(self._body.track_T_body(problem), self.fixes.antenna)
        ahead = problem.curve.states(span.times)[:, state.VELOCITY] * problem.value(
            self.fixes.offset
        )
        return problem.curve.to_world(span.times, np.tile(antenna, (len(span), 1))) + ahead

    def _errors(self, problem: Problem, span: Timeline) -> Floats:
        return (
            rigid.apply(self.alignment.world_T_solved(problem), self._places(problem, span))
            - span["positions"]
        )

    def _predicted(self, solution: Solution, times: Floats) -> Floats:
        """An alignment that was just placed is better than its prior says."""
        spreads = self.alignment.covariances(solution, times)[:, state.D_POSITION, state.D_POSITION]
        spreads /= np.maximum(np.trace(spreads, axis1=1, axis2=2) / _WIDEST**2, 1)[:, None, None]
        return sandwich(self.alignment.world_T_solved(solution.problem)[:3, :3], spreads)
