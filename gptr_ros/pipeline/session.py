"""One unbroken estimate, from a start or a restart: its sensors, its estimator and what it has logged."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import EstimationError, GptrError
from gptr_ros.estimation.body import InitialPose
from gptr_ros.estimation.estimator import NO_ESTIMATE, Estimator, Update
from gptr_ros.estimation.forecast import Forecast
from gptr_ros.estimation.health import Health
from gptr_ros.io.files.map_log import MapLog
from gptr_ros.loop_closure.closer import LoopCloser
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.messages.tf import FrameSource, FrameTree
from gptr_ros.pipeline.assembly import Assembly
from gptr_ros.pipeline.journal import Journal
from gptr_ros.pipeline.rig.rig import Rig
from gptr_ros.pipeline.rig.start_poses import initial_body_pose, start_poses
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.measurements import Sweeps
from gptr_ros.trajectory.trajectory import States, pack, unpack

log = logging.getLogger(__name__)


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
    def __init__(self, rig: Rig, host: Host, may_grow: bool) -> None:
        """The rig's streams have each decoded a message. If it `may_grow`, further ones can join."""
        self.rig, self._host, settings = rig, host, rig.settings
        history = (
            math.ceil(settings.node.history / settings.window.update_period)
            if host.is_live
            else None
        )
        self.map_log, self.journal = MapLog(history), Journal(history)
        poses = start_poses(host.initial_poses, rig)
        mounts = rig.mounts(host.frames, poses)
        self._assembly = Assembly(rig, mounts, self.map_log, host.is_live)
        self.sensors = dict(self._assembly.sensors)
        start = initial_body_pose(poses, rig, self.sensors, mounts)
        if host.body_T_base:
            start = InitialPose(offset=host.body_T_base(rig))
        reserved = self._assembly.alignment if may_grow else None
        self.estimator = Estimator(
            list(dict.fromkeys(self.sensors.values())), settings, start, history, reserved
        )
        self.loop_closer = self._loop_closer()
        self._stage = rig.stage
        """That of the first rig, which holds the tracker's and the actuator's state."""
        self.sweeps: deque[Sweeps] = deque(maxlen=10)
        """An actuated LiDAR's newest scans, which are in no message."""
        self.last_update: Update | None = None
        self.began = time.perf_counter()
        for line in rig.describe():
            log.info("%s", line)

    def join(self, rig: Rig, stream: Stream) -> bool:
        """Whether a stream that has turned up later could be taken in without starting anew."""
        rig = rig.only({*self.sensors, stream})
        if not (sensor := self._assembly.join(rig, stream, rig.mounts(self._host.frames))):
            return False
        if sensor not in self.estimator.sensors:
            self.estimator.attach(sensor)
        self.rig, self.sensors = rig, self.sensors | {stream: sensor}
        log.info("%s has joined.", stream.topic.name)
        return True

    def stage(self, stream: Stream, batch: Measurements) -> Measurements:
        """All the work on a batch that needs no estimate."""
        staged: Measurements = self.sensors[stream].prepare(self._stage(batch))
        return staged

    def add(self, stream: Stream, staged: Measurements) -> None:
        self.estimator.add(self.sensors[stream], staged)
        if isinstance(staged, Sweeps) and len(staged.points):
            self.sweeps.append(staged)

    def updates(self, finishing: bool = False) -> Iterator[Update]:
        for update in self.estimator.updates(finishing):
            self.last_update = update
            self.journal.note(update, self.estimator)
            if self.loop_closer:
                self.loop_closer.note(update)
            yield update

    def forecast(self) -> Forecast:
        """From the last update on."""
        update, window = self.last_update, self.estimator.window
        if not (update and window):
            raise EstimationError(NO_ESTIMATE)
        forecast = Forecast(update.solution, update.end, self.estimator.body, window.drift)
        if self.loop_closer and self._host.is_live:
            forecast.given_T_solved = self.loop_closer.latest
        return forecast

    def states(self, times_ns: Ints) -> States:
        """In the frame of the online estimate: smoothed where the window has passed, and forecast beyond it."""
        forecast, times = self.forecast(), self.estimator.schedule.seconds(times_ns)
        states, past, future = (
            np.empty((len(times), 8, 3)),
            times < forecast.start,
            times > forecast.end,
        )
        if past.any():
            trajectory = self.estimator.snapshot().solved_again().result(anchor=False).trajectory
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
        if (
            failure and self.estimator.body.awaits_world
        ):  # then no part of it is in the world that was asked for
            health["spans"][-1]["start_s"] = 0.0
        return health

    def _loop_closer(self) -> LoopCloser | None:
        """A given world needs none."""
        settings, lidar = (
            self.rig.settings,
            self.sensors[self.rig.lidars[0]] if self.rig.lidars else None,
        )
        is_wanted = settings.lidar.loop_closure and (
            settings.node.loop_closure or not self._host.is_live
        )
        if (
            is_wanted
            and isinstance(lidar, LidarSensor)
            and not (self._assembly.alignment or lidar.localizer)
        ):
            return LoopCloser(lidar, self.estimator)
        return None

    def why_no_fix(self) -> GptrError | None:
        """If there is a given world in which the odometry was never placed."""
        body = self.estimator.body
        if not body.awaits_world:
            return None
        if body.localizer:
            error = body.localizer.why_no_fix()
        else:
            causes = "; ".join(
                sensor.concern for sensor in self.estimator.sensors if sensor.alignment
            )
            error = EstimationError(f"No fix: {causes}.")
        return type(error)(f"{error} The results are odometry, in the frame of the start.")
