"""The front end of any sensor with a small measurement a row. A subclass gives only the measurement's model."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.stillness import Stillness
from gptr_ros.factors.whitened import Whitened, whiteners
from gptr_ros.sensors import noise
from gptr_ros.sensors.arbiter import Arbiter
from gptr_ros.sensors.measurements import LEFT_OUT, Readings
from gptr_ros.sensors.platform import Platform, View
from gptr_ros.sensors.replay import Replay, Round
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.losses import Cauchy
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.curve import sandwich

_LOSS_WIDTH = 3.0  # σ, of the Cauchy loss
_WITHOUT_IMU = 3.0, np.inf, 30.0, 5.0  # loose σ of ω, v, α and a, lest a gap let them run away
_ENOUGH_TO_VOTE = 4  # new rows, among which a narrower loss can tell the outliers
_NARROWING = 5.0  # of the loss, each round
_SCATTER_ROWS = 200
_SLOWEST, _LONGEST_PERIOD = 1.0, 10.0  # seconds between rows: at first, and at the most
_SLACKS = 30.0, 10.0, 3.0, 0.0, 0.0  # σ by which the second pass's rounds widen a precise row's own


class AidingSensor(Sensor):
    """It takes `Readings`, and sees to the mount, the outside frame, outliers, an unstated σ and the second pass.

    The arbiter weighs each new row, which then enters under a Cauchy loss as wide as the prediction is unsure.
    """

    locates = False
    typical_sigma: ClassVar[Sequence[float]]
    """One for each axis of the residual. It serves for a σ that is not stated, until the scatter shows it."""

    def __init__(self, name: str, platform: Platform) -> None:
        super().__init__(name)
        self.platform, self.period = platform, _SLOWEST
        self.alignment: WorldAlignment | None = None
        """Of the outside frame that it measures in, from `Platform.frame`. With none, it measures in the solver's."""
        self._rows, self._recent = Timeline(), Timeline()
        self._tape, self.arbiter = (
            Tape("values", "stated", "scales", "is_outvoted"),
            Arbiter(self, platform),
        )
        self._scatter: Floats | None = None
        self._new_from = np.inf

    @abstractmethod
    def model(self, times: Floats, values: Floats) -> Factor:
        """The rows' residuals in their own units, from the state of the sensor's own frame."""

    def steps(self, values: Floats) -> Floats:
        """From each row to the next, along the residual's axes."""
        return np.diff(values, axis=0)

    @property
    def view(self) -> View:
        return self.platform.view(self.alignment, self.name)

    def add(self, times: Floats, measurements: Any) -> None:
        readings: Readings = measurements
        if len(self._recent) and (gap := times[0] - self._recent.times[-1]) > 0:
            self.period = min(1.2 * self.period, gap, _LONGEST_PERIOD)
        self._recent.add(times, values=readings.values, stated=readings.covariances)
        self._recent.take_before(self._recent.times[-_SCATTER_ROWS:][0])
        self._rows.add(
            times,
            values=readings.values,
            stated=readings.covariances,
            covariances=np.zeros_like(readings.covariances),
            gated=np.zeros_like(readings.covariances),
            scales=np.zeros(len(times)),  # until it has been weighed
            widths=np.zeros(len(times)),  # of the loss
            is_outvoted=np.zeros(len(times), bool),
        )

    def factors(self, start: float, end: float) -> list[Factor]:
        factors: list[Factor] = []
        if (
            len(rows := self._rows.between(start, end))
            and self.view.is_placed
            and rows["widths"].any()
        ):
            rows = rows.where(rows["widths"] > 0)
            own = Whitened(
                self.model(rows.times, rows["values"]), rows["gated"], Cauchy(rows["widths"])
            )
            factors = self.platform.without_unknown_attitude([self.view.wrap(own)])
        if self._bounds_rates:
            ticks, imu = grid(start, end), self.platform.imu
            factors += _loose_rates(ticks[~imu.covers(ticks)] if imu else ticks)
        return factors

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        if not (
            len(rows := self._rows.between(solution.problem.curve.start, end))
            and self.view.is_placed
        ):
            return True
        if first_round:
            self._new_from = rows.times[rows["scales"] == 0].min(initial=np.inf)
        if not len(new := rows.between(self._new_from, np.inf)):
            return True
        if first_round:
            self._weigh(solution, new)
        elif len(new) >= _ENOUGH_TO_VOTE:
            new["widths"][:] = np.minimum(
                new["widths"], np.maximum(new["widths"] / _NARROWING, _LOSS_WIDTH)
            )
        return len(new) < _ENOUGH_TO_VOTE or bool(new["widths"].max() < _NARROWING * _LOSS_WIDTH)

    def retire(self, solution: Solution, until: float) -> None:
        problem = solution.problem
        old = self._rows.take_before(until).between(problem.curve.start, until)
        if not self.platform.measures(Measures.SCENE):
            self._tape.add(old)
        if not self.view.is_placed:
            self.counts["before_alignment"] += len(old)
        elif len(old) and len(old := old.where(old["scales"] > 0)):
            self._account(problem, old)
        self.report(*self.arbiter.verdict())

    def stated_rows(self, start: float, end: float) -> Timeline:
        """Those that wait in a span, with their `covariances` before any weighing."""
        rows = self._rows.between(start, end)
        return rows.with_columns(covariances=self._stated(rows, rows)) if len(rows) else rows

    def replay(self, since: float) -> "AidingReplay":
        return AidingReplay(self, since)

    def forget_before(self, time: float) -> None:
        self._tape.forget_before(time)

    def findings(self) -> dict[str, Any]:
        found: dict[str, Any] = {"sigma_over_stated": round(self.arbiter.scale.value, 2)}
        if self._scatter is not None:
            found["sigma"] = [float(f"{sigma:.3g}") for sigma in self._scatter]
        return found

    @property
    def _bounds_rates(self) -> bool:
        """One sensor does, unless a LiDAR or a camera is there."""
        locating = (sensor for sensor in self.platform.all(AidingSensor) if sensor.locates)
        return next(locating, None) is self and not self.platform.measures(Measures.SCENE)

    def _stated(self, rows: Timeline, around: Timeline) -> Floats:
        """The rows' covariances, with what they leave unstated taken from the scatter of those `around`."""
        if not noise.unstated(rows["stated"]).any():
            return rows["stated"]
        self._scatter = noise.scatter(
            around.times, self.steps(around["values"]), np.array(self.typical_sigma)
        )
        return noise.filled(rows["stated"], self._scatter)

    def _weigh(self, solution: Solution, new: Timeline) -> None:
        stated = self._stated(new, self._recent)
        innovations, predicted = solution.predicted(
            self.view.wrap(self.model(new.times, new["values"]))
        )
        own, weighed = self.arbiter.weigh(new.times, innovations, predicted, stated)
        unsure = np.sqrt(1 + np.trace(sandwich(whiteners(own), predicted), axis1=1, axis2=2))
        # No wider than it takes to reach the measurements, as a prediction may be all but unknown.
        widths = _LOSS_WIDTH * np.clip(noise.sizes(innovations, own).max(), 1, unsure)
        new["scales"][:], new["covariances"][:] = self.arbiter.scale.value, own
        new["gated"][:], new["widths"][:] = weighed, widths
        new["is_outvoted"][:] = self.arbiter.is_outvoted

    def _account(self, problem: Problem, old: Timeline) -> None:
        residuals = problem.residuals(self.view.wrap(self.model(old.times, old["values"])))
        kept = noise.gate_ratios(residuals, old["covariances"]) < 1
        self.counts.update(used=int(kept.sum()), rejected=int((~kept).sum()))
        whitened = (whiteners(old["covariances"]) @ residuals[..., None])[..., 0]
        is_measured = np.diagonal(old["covariances"], axis1=1, axis2=2) < LEFT_OUT
        self.record(self.name, whitened[kept[:, None] & is_measured])


class AidingReplay(Replay):
    """The rows' σ starts wide and closes in. It ends scaled by how well they fit."""

    rounds = len(_SLACKS)

    def __init__(self, sensor: AidingSensor, since: float) -> None:
        self._tape = sensor._tape.with_rows(sensor._rows.between(since, np.inf))
        self.sensor, self._view = copy.copy(sensor), sensor.view
        self.parameters, self._bounds_rates = sensor.parameters, sensor._bounds_rates
        self.scale, self._redundancy = 1.0, sensor.arbiter.redundancy

    def rows(self, start: float, end: float) -> Timeline:
        """With their `covariances`, unscaled."""
        if not (self._view.is_placed and len(rows := self._tape.between(start, end))):
            return Timeline()
        return rows.with_columns(covariances=self.sensor._stated(rows, rows)).where(
            ~rows["is_outvoted"]
        )

    def model(self, problem: Problem, rows: Timeline) -> Factor:
        return self.sensor.model(rows.times, rows["values"])

    def factors(self, problem: Problem, round_: Round) -> list[Factor]:
        curve = problem.curve
        priors = (
            _loose_rates(grid(curve.start, curve.end)[~round_.has_imu])
            if self._bounds_rates
            else []
        )
        if not len(rows := self.rows(curve.start, curve.end)):
            return priors
        model, stated = self.model(problem, rows), rows["covariances"]
        slack = _SLACKS[min(round_.number, self.rounds - 1)]
        if slack:
            self.scale = max(float(np.median(rows["scales"])), 1.0)
        else:
            sizes = noise.sizes(problem.residuals(self._view.wrap(model)), stated)
            self.scale = max(float(np.median(sizes)), self.scale / 2, 1.0)
        variances = np.minimum(np.diagonal(stated, axis1=1, axis2=2), _SLACKS[0] ** -2) * slack**2
        covariances = self._redundancy * self.scale**2 * stated + variances[..., None] * np.eye(
            stated.shape[1]
        )
        return [self._view.wrap(Whitened(model, covariances, Cauchy(_LOSS_WIDTH))), *priors]


def _loose_rates(times: Floats) -> list[Factor]:
    return [Stillness(times, _WITHOUT_IMU)] if len(times) else []
