"""One unbroken estimate, from a start or a restart: its sensors, its estimator and what it has logged."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import EstimationError, GptrError
from gptr_ros.estimation.body import InitialPose
from gptr_ros.estimation.estimator import NO_ESTIMATE, Estimator, Update, run_alone
from gptr_ros.estimation.forecast import Forecast
from gptr_ros.estimation.health import Concern, Health
from gptr_ros.geometry import rigid
from gptr_ros.io.files.map_log import MapLog
from gptr_ros.loop_closure.closer import LoopCloser
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.messages.tf import FrameSource, FrameTree
from gptr_ros.pipeline.journal import Journal
from gptr_ros.pipeline.start_poses import initial_body_pose, start_poses
from gptr_ros.rig.given_mounts import GivenMounts
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.kind import Context
from gptr_ros.sensors.measurements import Sweeps
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.roles import Prepares
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.trajectory.trajectory import States, pack, unpack

log = logging.getLogger(__name__)

_STEP_SPAN = 0.5  # seconds for which the health shows a step of a clock
_CONTEXT = 30.0  # seconds before a past time that are smoothed with it


@dataclass(frozen=True)
class Host:
    """What the program around a pipeline knows of the robot, beside the settings."""

    frames: FrameSource = field(default_factory=FrameTree)
    initial_poses: Sequence[str] = ()
    body_T_base: Callable[[Rig], Floats] | None = None
    """The frame on the body that starts at the origin, if that is not the body's own."""
    is_live: bool = False
    """Whether measurements cannot be had again, memory must stay bounded, and nothing may end the run."""


class Session:
    def __init__(self, rig: Rig, host: Host, predecessor: "Session | None" = None) -> None:
        """The rig's streams have each decoded a message. Further ones can join.

        It takes over a `predecessor`'s clock and frames, and starts where that had the body.
        """
        self._predecessor = predecessor
        self.rig, self._host, settings = rig, host, rig.settings
        history = (
            math.ceil(settings.node.history / settings.window.update_period)
            if host.is_live
            else None
        )
        self.map_log, self.journal = MapLog(history), Journal(history)
        self.platform, self.sensors = Platform(), dict[Stream, Sensor]()
        for line in rig.describe():
            log.info("%s", line)
        poses = start_poses(host.initial_poses, rig)
        mounts = GivenMounts(rig, host.frames, poses)
        for stream in rig.streams:
            self._build(rig, stream, mounts)
        self.platform.has_started = True
        start = initial_body_pose(poses, rig, self.sensors, mounts)
        if host.body_T_base:
            start = InitialPose(offset=self.body_T_base)
        self.estimator = Estimator(self.platform, settings, start, history)
        self.trusts_imu = True
        self.loop_closer: LoopCloser | None = None
        self._choose_loop_closer()
        self.sweeps: deque[Sweeps] = deque(maxlen=10)
        """A 2D LiDAR's newest scans, which are in no cloud."""
        self.last_update: Update | None = None
        self.began = time.perf_counter()

    def join(self, rig: Rig, stream: Stream) -> bool:
        """Whether a stream that has turned up later could be taken in without starting anew."""
        rig = rig.only([*self.sensors, stream])
        if not self._build(rig, stream, GivenMounts(rig, self._host.frames)):
            return False
        self.rig = rig
        self._choose_loop_closer()
        log.info("%s has joined.", stream.topic.name)
        return True

    @property
    def body_T_base(self) -> Floats:
        return self._host.body_T_base(self.rig) if self._host.body_T_base else np.eye(4)

    def has_passed(self, time_ns: int) -> bool:
        window = self.estimator.window
        return bool(
            window and time_ns < self.estimator.schedule.nanoseconds(window.problem.curve.start)
        )

    def prepare(self, stream: Stream, batch: Measurements) -> Measurements:
        """All the work on a batch that needs no estimate."""
        sensor = self.sensors[stream]
        return (
            cast(Prepares, sensor).prepare(batch) if self.platform.has(sensor, Prepares) else batch
        )

    def add(self, stream: Stream, prepared: Measurements) -> None:
        if (
            self._predecessor
            and self.estimator.schedule.origin_ns is None
            and len(prepared.times_ns)
        ):
            self.estimator.schedule.go_on_from(self._predecessor.estimator.schedule, prepared)
        self.estimator.add(self.sensors[stream], prepared)
        if isinstance(prepared, Sweeps) and len(prepared.points):
            self.sweeps.append(prepared)
        if stream.clock_steps:
            self._note_clock_steps(stream)

    def updates(self, finishing: bool = False) -> Iterator[Update]:
        old = None if self.last_update else self._predecessor
        if old and np.isfinite(first := self.estimator.schedule.first):
            pose, is_in_world = old.journal.pose_at(self.estimator.schedule.nanoseconds(first))
            self.estimator.body.initial = InitialPose(
                pose @ old.body_T_base, offset=self.body_T_base, is_in_world=is_in_world
            )
        for update in self.estimator.updates(finishing):
            self.last_update = update
            self.journal.note(update, self.estimator)
            if self.loop_closer:
                self.loop_closer.note(update)
            yield update

    def take_over(self, old: "Session") -> None:
        """From now on it is the one that is published, and the old one may go."""
        self._predecessor = None
        self.journal.begin_with(old.journal, old.body_T_base @ rigid.invert(self.body_T_base))

    def forecast(self) -> Forecast:
        """From the last update on."""
        update, window = self.last_update, self.estimator.window
        if not (update and window):
            raise EstimationError(NO_ESTIMATE)
        forecast = Forecast(update.solution, update.end, self.estimator.body, window.drift)
        if not self.trusts_imu:
            forecast.leave_out_imu()
        if self.loop_closer and self._host.is_live:
            forecast.given_T_solved = self.loop_closer.latest
        return forecast

    def states(self, times_ns: Ints) -> States:
        """In the frame of the online estimate: smoothed where the window has passed, and forecast beyond it."""
        forecast, times = self.forecast(), self.estimator.schedule.seconds(times_ns)
        states = np.empty((len(times), 8, 3))
        past = times < forecast.start
        future = times > forecast.end
        if past.any():
            recent = self.estimator.snapshot(since=times.min() - _CONTEXT)
            trajectory = recent.solved_again().result(anchor=False).trajectory
            states[past] = pack(trajectory.states(times_ns[past]))
        if (present := ~past & ~future).any():
            states[present] = forecast.states(times[present], np.eye(4))[0]
        if future.any():
            if imu := self.estimator.body.imu:
                forecast.advance(
                    imu.copy_samples(), min(times.max(), self.estimator.schedule.newest)
                )
            states[future] = forecast.states(times[future], np.eye(4))[0]
        return unpack(states)

    def health(self, failure: GptrError | None = None) -> Health:
        schedule, monitor = self.estimator.schedule, self.estimator.monitor
        health = monitor.health(
            self.estimator.start, schedule.newest, str(failure or "").rstrip(".")
        )
        if failure and self.estimator.body.awaits_world:  # then no part of it is in that world
            stop = next(span for span in health["spans"] if span["code"] == "stopped")
            stop["start_s"] = 0.0
            health["spans"].sort(key=lambda span: span["start_s"])
        return health

    def why_no_fix(self) -> GptrError | None:
        """If there is a given world in which the odometry was never placed."""
        body = self.estimator.body
        if not body.awaits_world:
            return None
        if body.localizer:
            error = body.localizer.why_no_fix()
        else:
            assert self.platform.world
            causes = "; ".join(s.concern for s in self.platform.sensors_in(self.platform.world))
            error = EstimationError(f"No fix: {causes}.")
        return type(error)(f"{error} The results are odometry, in the frame of the start.")

    def _note_clock_steps(self, stream: Stream) -> None:
        """Decoding runs ahead, so each waits until the measurements have reached it."""
        schedule, name = self.estimator.schedule, stream.topic.sensor_name
        while stream.clock_steps:
            time_ns, step = stream.clock_steps[0]
            if (time := float(schedule.seconds(np.array(time_ns)))) > schedule.newest:
                return
            stream.clock_steps.popleft()
            cause = f"{step.describe(name)}, which is taken out of its later stamps"
            log.warning("At %.1f s, %s.", time - self.estimator.start, cause)
            concern = Concern("clock_step", name, cause)
            self.estimator.monitor.add(time, time + _STEP_SPAN, "degraded", concern)

    def _build(self, rig: Rig, stream: Stream, mounts: GivenMounts) -> bool:
        platform = self.platform
        self._note_mounts([stream], mounts)
        alone = partial(run_alone, rig.settings)
        earlier = self._predecessor.platform if self._predecessor else None
        context = Context(
            rig, mounts, alone, platform, self.sensors, self.map_log, self._host.is_live, earlier
        )
        if not (sensor := rig.settings.kinds[rig.kind_of(stream)].sensor(stream, context)):
            return False
        if sensor not in platform.sensors:
            platform.add(sensor)
        self.sensors = self.sensors | {stream: sensor}
        if stream is rig.imu:  # the body is now its frame
            self._note_mounts(self.sensors, mounts)
        return True

    def _note_mounts(self, streams: Iterable[Stream], mounts: GivenMounts) -> None:
        for stream in streams:
            if (mount := mounts.body_T(stream)) is not None:
                self.platform.mounts[stream.topic.sensor_name] = mount

    def _choose_loop_closer(self) -> None:
        if self.rig.settings.node.loop_closure or not self._host.is_live:
            self.loop_closer = LoopCloser.wanted_by(self.estimator, self.loop_closer)
