"""The front end of a sensor of positions. Beside an odometry, it places its frame once the path shows a heading."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.position_fix import PositionFix
from gptr_ros.geometry import rigid
from gptr_ros.sensors.aiding import AidingReplay, AidingSensor
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.measurements import LEFT_OUT
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.replay import Sketch, near
from gptr_ros.sensors.roles import ImuTrust
from gptr_ros.sensors.sensor import Measures
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

log = logging.getLogger(__name__)

_MOST_KEPT, _FEWEST = 2000, 6  # fixes that a placing is made from
_GOOD_ENOUGH = 0.06  # radians of σ, of the heading
_UPRIGHT = 0.2  # radians of σ, of an odometry's z axis where no IMU shows up
_BEYOND_DOUBT = 4.0  # σ
_FASTEST = 30.0  # m/s
_HEARD = 1.5  # seconds on either side of a fix, for which it speaks


class PositionSensor(AidingSensor):
    measures = Measures.POSITION
    typical_sigma = 0.3, 0.3, 0.3
    imu_trust = ImuTrust()
    lasting_share = 0.0
    """The share of a fix's σ that the next ones repeat."""
    alignment: WorldAlignment

    def __init__(
        self, name: str, platform: Platform, frame: str, rank: int, tilt_sigma: float
    ) -> None:
        super().__init__(name, platform)
        self.locates = not platform.measures(Measures.SCENE)
        self.alignment = platform.frame(self, frame, rank, tilt_sigma)
        self.alignment.drifts_with_travel = True
        self.offset = Parameter("", 0.0, 0.0)
        """A fix shows the moment this long after its stamp."""
        self.lasting: tuple[float, Floats] = -np.inf, np.zeros((6, 6))
        self.lever_arm = Parameter("", np.zeros(3), 0.0)
        self._past = Timeline()

    def model(self, times: Floats, values: Floats) -> Factor:
        return PositionFix(times, values, self.offset, self.lever_arm)

    def add(self, times: Floats, measurements: Any) -> None:
        """Two antennas show the heading, if they are further apart than their errors can move them."""
        super().add(times, measurements)
        mounts, beside = self.platform.mounts, self.platform.sensors_in(self.alignment)
        if len(arms := [mounts[s.name][:2, 3] for s in beside if s.name in mounts]) > 1:
            sigma = np.sqrt(self._stated(self._recent, self._recent)[-1, 0, 0])
            if np.ptp(arms, axis=0).max() > _BEYOND_DOUBT * sigma:
                self.measures = Measures.POSITION | Measures.HEADING

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        if not (self.alignment.is_held and len(rows := self._rows.between(-np.inf, end))):
            return problem
        knots = problem.curve.knots.copy()
        knots[:, state.POSITION] = np.median(rows["values"], axis=0)
        return problem.restarted([problem.curve.with_knots(knots)])

    def revise(self, problem: Problem) -> Problem:
        past, imu = self._past, self.platform.imu
        if self.alignment.is_pending and len(past) >= _FEWEST:
            up, up_sigma = np.array([0, 0, 1.0]), _UPRIGHT
            if imu and imu.senses_gravity:
                up, up_sigma = imu.up(problem), max(self.alignment.tilt_sigma, 1e-3)
            found = _place_by_path(past["places"], past["values"], past["sigmas"], up, up_sigma)
            if found is not None:
                log.info("Found how the odometry lies in the frame of %s.", self.name)
                self.alignment.place(found, past["places"][-1])
                self._past = Timeline()
        return self._given_way(problem) if self.arbiter.prevails else problem

    def speed_since(self, since: float) -> float:
        """Over the last second, or two, or four…, whichever first shows the rows to have moved beyond doubt."""
        rows = self._recent.between(since, np.inf)
        if len(rows) < _FEWEST // 2:
            return 0.0
        variances = np.median(np.diagonal(self._stated(rows, self._recent), 0, 1, 2), axis=0)
        for seconds in 2.0 ** np.arange(6):
            span = rows.between(rows.times[-1] - seconds - 1e-3, np.inf)
            if len(span) >= _FEWEST // 2 and (duration := np.ptp(span.times)):
                times = span.times - span.times.mean()
                velocity = times @ span["values"] / (times @ times)
                spread = variances * (1 / (times @ times) + (self.lasting_share / duration) ** 2)
                if (velocity**2 / spread).max() > _BEYOND_DOUBT**2:
                    return float(np.linalg.norm(velocity[variances < LEFT_OUT]))
        return 0.0

    def retire(self, solution: Solution, until: float) -> None:
        old = self._rows.between(solution.problem.curve.start, until)
        super().retire(solution, until)
        if not self.alignment.is_placed:
            self._remember(solution.problem, old)
            self.report(
                Condition.ABSENT,
                f"waiting for motion to show how the odometry lies in the frame of {self.name}",
                "not_placed",
            )
        elif len(old):
            self.lasting = until, _lasting(old["covariances"][-1:], self.lasting_share)[0]
            if self.code == "disagreement":  # σ covers both
                self.lasting[1][3:, 3:] += np.outer(
                    self.arbiter.innovation, self.arbiter.innovation
                )

    def replay(self, since: float) -> "PositionReplay":
        return PositionReplay(self, since)

    def _given_way(self, problem: Problem) -> Problem:
        """With room for the leap that the rows insist on."""
        distance = float(np.linalg.norm(self.arbiter.innovation))
        log.warning(
            "Following %s, which insists on a place %.1f m from the estimate.", self.name, distance
        )
        self.arbiter.end_dispute()
        if not self.alignment.is_held:
            self.alignment.loosen(distance)
            return problem
        return problem.loosened(np.repeat([0, distance, 0, min(distance, _FASTEST), 0, 0], 3))

    def _remember(self, problem: Problem, rows: Timeline) -> None:
        if len(rows):
            variances = np.diagonal(self._stated(rows, self._recent), axis1=1, axis2=2)
            places = self.view.points(problem, rows.times, np.zeros((len(rows), 3)))
            is_measured = variances < LEFT_OUT
            sigmas = np.sqrt(
                (variances * is_measured).sum(axis=1) / np.maximum(is_measured.sum(axis=1), 1)
            )
            values = np.where(is_measured, rows["values"], places)
            self._past.add(
                rows.times, places=places, values=values, sigmas=np.maximum(sigmas, 1e-3)
            )
            self._past.take_before(self._past.times[-_MOST_KEPT:][0])


class PositionReplay(AidingReplay):
    sensor: PositionSensor

    def model(self, problem: Problem, rows: Timeline) -> Factor:
        sensor, curve = self.sensor, problem.curve
        about = np.clip(
            problem.value(sensor.offset), curve.start - rows.times, curve.end - rows.times
        )
        return PositionFix(rows.times, rows["values"], sensor.offset, sensor.lever_arm, about)

    def weigh(self, sketch: Sketch) -> None:
        if len(rows := self.rows(sketch.times[0] - _HEARD, sketch.times[-1] + _HEARD)):
            level = rows["covariances"][:, 0, 0] + rows["covariances"][:, 1, 1]
            weights = np.interp(
                sketch.times, rows.times, 2 / level / np.maximum(rows["scales"], 1) ** 2
            )
            sketch.weights = np.maximum(
                sketch.weights, weights * near(rows.times, sketch.times, _HEARD)
            )

    def lasting(self, problem: Problem) -> tuple[Floats, Bools] | None:
        times = problem.curve.knot_times
        if not len(rows := self.rows(times[0], times[-1])):
            return None
        nearest = np.minimum(rows.times.searchsorted(times), len(rows) - 1)
        assert self._view.frame
        back = self._view.frame.world_T_solved(problem)[:3, :3].T
        covariances = _lasting(
            sandwich(back, rows["covariances"][nearest]), self.sensor.lasting_share * self.scale
        )
        return covariances, near(rows.times, times, _HEARD)


def _lasting(covariances: Floats, share: float) -> Floats:
    return np.pad(share**2 * covariances, [(0, 0), (3, 0), (3, 0)])


def _place_by_path(
    places: Floats, fixes: Floats, sigmas: Floats, up: Floats, up_sigma: float
) -> Floats | None:
    """The frame_T_solved that lays the sensor's places on their fixes. None while the heading is open."""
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
