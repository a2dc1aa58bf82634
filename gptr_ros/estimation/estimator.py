"""One estimator for every mix of sensors, from a file or live."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from gptr_ros.disk import Spool
from gptr_ros.errors import EstimationError
from gptr_ros.estimation.body import Body, InitialPose
from gptr_ros.estimation.health import HealthMonitor
from gptr_ros.estimation.schedule import Schedule
from gptr_ros.estimation.second_pass import SecondPass
from gptr_ros.estimation.snapshot import Snapshot
from gptr_ros.estimation.window import Window
from gptr_ros.messages.stream import Measurements
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.roles import Calibrates, ChecksInput, Mapper, Replays
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

log = logging.getLogger(__name__)

NO_ESTIMATE = "There is no estimate yet: too few measurements have arrived."

_LONGEST_TAIL = 2.0  # seconds on the IMU alone, at the end, that are still worth giving
_SUSPECT = 2.5  # a misfit, in σ, that noise alone does not reach
_limiting = threading.Lock()


@contextmanager
def one_blas_thread(libraries: ThreadpoolController) -> Iterator[None]:
    """The matrices are small: a second BLAS thread would only spin.

    The limit is the whole process's, so one thread at a time sets it. Another would take it for
    the caller's own, and put it back for good.
    """
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(libraries.limit(limits=1))
        yield


class Update(NamedTuple):
    """One step of the window: where its measurements end, its solution, and how long it took."""

    time_ns: int
    end: float
    solution: Solution
    seconds: float


class Estimator:
    def __init__(
        self,
        sensors: Sequence[Sensor] | Platform,
        settings: BaseSettings,
        initial_pose: InitialPose | None = None,
        history: int | None = None,
        alignment: object = None,
        tie: object = None,
    ) -> None:
        """`history` limits how many updates the smoother remembers.

        An `alignment`, or `tie`, need not be reserved for sensors that join later, and is ignored.
        """
        self.platform = sensors if isinstance(sensors, Platform) else Platform(sensors)
        self.sensors, self.settings, self._history = self.platform.sensors, settings, history
        self.body = Body(self.platform, initial_pose)
        self.schedule = Schedule(self.platform, settings.window)
        self.window: Window | None = None
        self.monitor, self.start = HealthMonitor(), 0.0
        self._threads = ThreadpoolController()

    def attach(self, sensor: Sensor) -> None:
        """At any time."""
        self.platform.add(sensor)

    def add(self, sensor: Sensor, measurements: Measurements) -> None:
        """Measurements may come in any order. Those older than the window are counted as late."""
        for source, batch in (
            self.schedule.admit(sensor, measurements) if len(measurements.times_ns) else ()
        ):
            times = self.schedule.seconds(batch.times_ns)
            late = (
                int(np.count_nonzero(times < self.window.problem.curve.start)) if self.window else 0
            )
            source.counts.update(received=len(times), late=late)
            if late < len(times):
                source.add(times, batch)

    def updates(self, finishing: bool = False) -> Iterator[Update]:
        """Run the updates that are due. When `finishing`, wait for nothing and use all that is left."""
        while (end := self.schedule.next_end(finishing)) is not None:
            began = time.perf_counter()
            self.platform.silent = self.schedule.silent(end)
            with one_blas_thread(self._threads):
                self.window = self.window or self._start(end)
                solution = self.window.step(end, self.schedule.lag)
            since = self.schedule.solved_until or solution.problem.curve.start
            if self.schedule.solved_until is None:
                self.monitor.note_start(since, self.platform)
            self.monitor.note(since, end, self.platform, self.platform.silent)
            self.schedule.solved_until = end
            is_last = finishing and self.schedule.next_end(finishing) is None
            with one_blas_thread(self._threads) if self.platform.all(Calibrates) else nullcontext():
                self.window.revision.calibrate(self.window.problem, is_last)
            for sensor in self.platform.all(Replays) if self._history else ():
                sensor.forget_before(end - 2 * self.settings.node.history)
            yield Update(self.schedule.nanoseconds(end), end, solution, time.perf_counter() - began)

    def concerns(self) -> list[str]:
        """Why the estimate may be less sure than usual."""
        return list(self.monitor.causes)

    @property
    def is_suspect(self) -> bool:
        """Whether a sensor doubts its input, or the IMU and a LiDAR may be at odds."""
        lidars, imu = self.platform.all(Mapper), self.platform.imu
        are_at_odds = bool(imu and lidars and max(imu.misfit, lidars[0].misfit) > _SUSPECT)
        return are_at_odds or any(sensor.doubts_input for sensor in self.platform.all(ChecksInput))

    def close(self) -> Snapshot:
        """Retire what is still in the window, so that the sensors' counts and maps are complete.

        The trajectory ends where the IMU was left alone for good.
        """
        snapshot = self.snapshot()
        assert self.window
        remaining = replace(snapshot.solution, problem=self.window.problem)
        for sensor in self.sensors:
            sensor.retire(remaining, self.schedule.solved_until or 0.0)
        for lidar in self.platform.all(Mapper):
            lidar.finish()
        last_located = self.schedule.last_located
        if self.schedule.newest - last_located < _LONGEST_TAIL:
            return snapshot
        log.warning(
            "The trajectory ends %.1f s before the data: nothing locates the body after that.",
            self.schedule.newest - last_located,
        )
        return replace(
            snapshot, end_ns=min(snapshot.end_ns, self.schedule.nanoseconds(last_located))
        )

    def snapshot(self, since: float = -np.inf) -> Snapshot:
        """The estimate so far, from which the final result is made. It reaches back to `since` or further."""
        window, solution = self.window, self.window and self.window.solution
        if not (window and solution):
            raise EstimationError(NO_ESTIMATE)
        slides = (window.problem.curve.start - since) / window.problem.curve.model.dt + 2
        most = int(np.clip(slides, 1, len(window.history.records) + 1))
        history = list(islice(reversed(window.history.records), most))[::-1]
        if window.problem.curve.start > solution.problem.curve.start:
            history.pop()  # the solution still holds the knots that left after it
        end_ns = self.schedule.nanoseconds(
            min(self.schedule.newest, self.schedule.solved_until or 0.0)
        )
        lidars = self.platform.all(Mapper)
        own_paths = {s.name: (s.track, list(s.nominal_mounts)) for s in lidars if s.nominal_mounts}
        return Snapshot(
            solution,
            history,
            window.drift,
            self.body.frozen(),
            self.schedule.nanoseconds(0),
            end_ns,
            own_paths if len(lidars) > 1 else {},
            SecondPass.of(self.body, solution.problem, window.problem.curve.start),
        )

    def _start(self, end: float) -> Window:
        """Each sensor improves the guess in turn, those that cannot locate the body first."""
        model = self.settings.trajectory.model()
        self.start = self.schedule.begin(model.dt)
        curve = Curve(model, self.start, state.at_rest(1))
        platform = self.platform
        platform.choose_frame()
        problem = Problem.starting_from(
            [curve], START_SIGMA, platform.parameters, free_heading=not platform.held
        ).extended(max(end, curve.start + model.dt))
        factors: list[Factor] = []
        for sensor in sorted(self.sensors, key=lambda sensor: sensor.locates):
            problem = sensor.start(problem, end, factors)
            factors += sensor.factors(curve.start, end)
        mapped = any(lidar.counts["received"] for lidar in platform.all(Mapper))
        problem = self.body.pin(self.body.place(problem), mapped)
        problem = problem.with_tracks(platform.tracks)
        for sensor in self.sensors:
            sensor.begin(problem, end)
        return Window(problem, self.body, Spool(self._history))


def run_alone(
    settings: BaseSettings, sensor: Sensor, origin_ns: int | None
) -> Callable[[Measurements], Iterator[tuple[Curve, float]]]:
    """With its settings given, this is a `RunAlone`."""
    estimator = Estimator([sensor], settings, history=1)
    estimator.schedule.origin_ns = origin_ns

    def feed(batch: Measurements) -> Iterator[tuple[Curve, float]]:
        estimator.add(sensor, batch)
        return ((update.solution.problem.curve, update.end) for update in estimator.updates())

    return feed
