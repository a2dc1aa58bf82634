"""Another odometry, from wheels or vision. Only its steps count, so it may drift, pause and start anew."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.relative_pose import RelativePose, steps_between
from gptr_ros.sensors.arbiter import Arbiter
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.measurements import OdometryPoses
from gptr_ros.sensors.odometry.mounting import Mounting
from gptr_ros.sensors.odometry.settings import OdometrySettings
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.replay import Replay, Round
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution, solve
from gptr_ros.solver.losses import Cauchy
from gptr_ros.solver.problem import Problem

_SHORTEST, _LONGEST = 0.045, 5.0  # seconds of a step; faster poses are skipped
_STEADY = 0.3  # seconds for which rates may be taken as steady; a longer step is cut into parts
_UNSTEADY = 0.2  # σ of such a part, as a share of it
_PAUSE = 2.5  # usual steps, from which one counts as a dropout
_CREEP = 3e-3  # radians and metres a √s that it may be off even at rest
_ROCKING = 0.1  # σ of roll and pitch as a share of a step, which an odometry in the plane misses


class OdometrySensor(Sensor):
    def __init__(self, name: str, settings: OdometrySettings, platform: Platform) -> None:
        """Without a mount among the platform's it is only counted."""
        super().__init__(name)
        self._settings = settings
        self._platform = platform
        self._is_mounted = name in platform.mounts
        self.locates = self._is_mounted and not platform.measures(Measures.SCENE)
        label = name if platform.first(OdometrySensor) else "odometry"
        self._scale = Parameter(f"{label}_scale_error", 0.0, 0.05 * self._is_mounted, 1e-4)
        self._tape = Tape("durations", "steps", "sigmas")
        self.parameters = (self._scale,)
        self._steps, self._usual, self._planar = Timeline(), 0.0, True
        self._arbiters = Arbiter(self, platform), Arbiter(self, platform)  # of turns, and of shifts
        self._is_predicted, self._disputed_way = False, 0.0
        self.mounting = Mounting()
        self.drift: Floats = np.zeros((6, 6))
        self._last: tuple[float, Floats] | None = None

    @property
    def mount(self) -> Floats:
        return self._platform.mounts.get(self.name, np.eye(4))

    @property
    def period(self) -> float:
        return self._usual

    @property
    def doubts_input(self) -> bool:
        return self.condition is Condition.CONTRADICTED

    def add(self, times: Floats, measurements: OdometryPoses) -> None:
        self.measures = Measures.ODOMETRY if self._is_mounted else Measures.NOTHING
        for time, pose in zip(times.tolist(), measurements.poses[:, None], strict=True):
            self._planar &= bool(abs(pose[0, 2, 2]) > 1 - 1e-12)
            then, before = self._last or (time, pose)
            if self._last and time - then < _SHORTEST:
                continue
            self._last, duration = (time, pose), time - then
            longest = _PAUSE * self._usual if 0 < self._usual < _STEADY else _LONGEST
            if 0 < duration < longest:
                self._add_step(then, duration, steps_between(before, pose))
            self._usual += (
                0.1 * (min(duration, _LONGEST) - self._usual) if self._usual else duration
            )

    def factors(self, start: float, end: float) -> list[Factor]:
        span = self._steps.between(start, end)
        return self._factors_of(span.where(span["is_weighed"]) if len(span) else span)

    def revise(self, problem: Problem) -> Problem:
        """Only an IMU predicts a step well enough to judge it."""
        self._is_predicted = self._is_mounted and self._platform.imu is not None
        return problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        span = self._steps.between(solution.problem.curve.start, end)
        if len(span) and (new := ~span["is_weighed"]).any():
            rows = span.where(new)
            innovations, predicted = solution.predicted(*self._factors_of(rows))
            unit = np.tile(np.eye(3), (len(rows), 1, 1))
            for arbiter, axes in zip(self._arbiters, (slice(3), slice(3, 6)), strict=True):
                weighing = arbiter.weigh(
                    rows.times, innovations[:, axes], predicted[:, axes, axes], unit
                )
                span["sigmas"][new, axes] *= np.sqrt(np.diagonal(weighing.weighed, 0, 1, 2))
                if arbiter.prevails and arbiter.is_outvoted:
                    arbiter.scale.value *= float(np.linalg.norm(arbiter.innovation))
            span["is_weighed"][:] = True
            if self._arbiters[1].verdict()[2] == "disagreement":  # σ covers both
                self._disputed_way += float(
                    np.linalg.norm((innovations * rows["sigmas"])[:, 3:].sum(0))
                )
                self.drift = np.diag(np.repeat([0, self._disputed_way**2 / 3], 3))
        return True

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        own = self.factors(problem.curve.start, end)
        return solve(problem, [*others, *own], tolerance=1.0).problem if own else problem

    def retire(self, solution: Solution, until: float) -> None:
        problem = solution.problem
        for factor in self.factors(problem.curve.start, until):
            residuals = problem.residuals(factor)
            rows = self._steps.between(problem.curve.start, until).first(len(residuals))
            sigmas = rows["sigmas"]
            self.mounting.note(rows["steps"], rows["steps"] + residuals * sigmas)
            kept = (np.linalg.norm(residuals, axis=1) < 10) & (sigmas.max(axis=1) < 1)
            self.counts.update(used=int(kept.sum()), rejected=int((~kept).sum()))
            self.record("odometry", residuals[kept])
            verdicts = [each.verdict() for each in self._arbiters if each.is_in_dispute]
            if verdicts or kept.any() or self._is_predicted:
                self.report(*next(iter(verdicts), self._arbiters[0].verdict()))
            else:
                text = f"the steps of {self.name} disagree with the estimate, as in a slip"
                self.report(Condition.CONTRADICTED, text, "disagreement")
        old = self._steps.take_before(until)
        if not self._platform.measures(Measures.SCENE):
            self._tape.add(old)

    def replay(self, since: float) -> Replay:
        return _OdometryReplay(self._tape.with_rows(self._steps), self._factors_of, self.parameters)

    def forget_before(self, time: float) -> None:
        self._tape.forget_before(time)

    def findings(self) -> dict[str, Any]:
        return {"planar": self._planar} if self._is_mounted else {"mount_from": "not given"}

    def _factors_of(self, span: Timeline) -> list[Factor]:
        if not (self._is_mounted and len(span)):
            return []
        measured = span.times, span["durations"], span["steps"], span["sigmas"]
        factor = RelativePose(*measured, self._platform.mounts[self.name], self._scale)
        if self._platform.measures(Measures.SCENE) and not self._is_predicted:
            factor.loss = Cauchy(
                3.0
            )  # nothing else keeps a stall or a jump from outweighing the scans
        return [self._platform.body.wrap(factor)]

    def _add_step(self, start: float, whole: float, step: Floats) -> None:
        parts, settings = math.ceil(whole / _STEADY), self._settings
        duration, step = whole / parts, step / parts
        size = np.linalg.norm(step)
        shares = np.repeat([settings.turn_noise, settings.shift_noise], 3) + _UNSTEADY * (parts > 1)
        sigmas = np.sqrt(_CREEP**2 * duration + (shares * size) ** 2 + (10 * duration**3 / 24) ** 2)
        sigmas[:2] += self._planar * _ROCKING * size
        self._steps.add(
            start + duration * (np.arange(parts) + 0.5),
            durations=np.full(parts, duration),
            steps=step.repeat(parts, axis=0),
            sigmas=np.tile(sigmas, (parts, 1)),
            is_weighed=np.full(parts, not self._is_predicted),
        )


@dataclass
class _OdometryReplay(Replay):
    tape: Tape
    factors_of: Callable[[Timeline], list[Factor]]
    parameters: Sequence[Parameter]

    def factors(self, problem: Problem, round_: Round) -> list[Factor]:
        return self.factors_of(self.tape.between(problem.curve.start, problem.curve.end))
