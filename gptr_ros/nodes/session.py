"""One unbroken estimate, from a start or a reset. A single thread works on it."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.body import InitialPose
from gptr_ros.estimation.estimator import Estimator, Update
from gptr_ros.estimation.forecast import Forecast
from gptr_ros.estimation.result import Snapshot
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.io import outputs
from gptr_ros.io.assembly import Assembly
from gptr_ros.io.rig import Rig
from gptr_ros.io.streams import Stream
from gptr_ros.mapping.mounts import Belief
from gptr_ros.nodes.frames import Frames, resolve
from gptr_ros.nodes.tf import NoTf
from gptr_ros.report.summary import summarize
from gptr_ros.sensors.coupled_lidar import CoupledLidar
from gptr_ros.sensors.lidar import LidarSensor
from gptr_ros.sensors.measurements import Measurements, Sweeps

log = logging.getLogger(__name__)

Batch = tuple[Stream, Measurements]


class Session:
    def __init__(self, rig: Rig, settings: Settings, namespace: str, tf: NoTf) -> None:
        """The rig's streams have each decoded a message, so their frames are known."""
        self.rig, self._settings, self._namespace, self._tf = rig, settings, namespace, tf
        history = math.ceil(settings.node.history / settings.window.update_period)
        self._map = outputs.MapLog(history)
        self._assembly = Assembly(rig, rig.mounts(tf), self._map.add, live=True)
        self.sensors = dict(self._assembly.sensors)
        self.frames = self._frames()
        start = InitialPose(offset=self.frames.body_T_base)
        self.estimator = Estimator(
            list(dict.fromkeys(self.sensors.values())), settings, start, history, self._assembly.tie
        )
        self._stage = rig.stage
        self.sweeps: deque[Sweeps] = deque(maxlen=10)
        """An actuated LiDAR's newest scans."""
        self.mounts: dict[str, Belief] = {}
        self._mount_frames: dict[Stream, str] = {}
        self.forecast: Forecast | None = None
        self.last_update = time.monotonic()
        for line in rig.describe():
            log.info("%s", line)
        if settings.node.base_frame not in ("", self.frames.base):
            log.warning(
                "TF does not tie %s to the sensors yet. Publish their mounts.",
                settings.node.base_frame,
            )
        log.info("Odometry is of %s in %s.", self.frames.base, self.world()[0])

    def join(self, rig: Rig, stream: Stream) -> bool:
        """Whether a stream that has turned up later could be taken in without starting anew."""
        rig = rig.only({*self.sensors, stream})
        if not (sensor := self._assembly.join(rig, stream, rig.mounts(self._tf))):
            return False
        if sensor not in self.estimator.sensors:
            self.estimator.attach(sensor)
        self.rig, self.sensors = rig, self.sensors | {stream: sensor}
        log.info("%s has joined.", stream.topic.name)
        return True

    def feed(self, batches: Sequence[Batch]) -> Iterator[Update]:
        estimator = self.estimator
        for stream, batch in batches:
            estimator.add(self.sensors[stream], staged := self._stage(batch))
            if isinstance(staged, Sweeps) and len(staged.points):
                self.sweeps.append(staged)
            for update in estimator.updates():
                assert estimator.window
                self.forecast = Forecast(
                    update.solution, update.end, estimator.body, estimator.window.drift
                )
                self.last_update = time.monotonic()
                self._broadcast_mounts(update)
                yield update

    def world(self) -> tuple[str, Floats]:
        """The frame that outputs are in at the moment, and world_T_solved."""
        given = (
            self.forecast.given_T_solved
            if self.forecast
            else np.eye(4)
            if self.estimator.body.solves_in_world
            else None
        )
        return (self.frames.odom, np.eye(4)) if given is None else (self.frames.map, given)

    def suggest(self, map_T_base: Floats) -> None:
        """Someone has said roughly where the base is now."""
        if self.estimator.window:
            problem = self.estimator.window.problem
            self.estimator.body.suggest(problem, problem.curve.knots[-1], map_T_base)

    def look_for_base(self) -> None:
        """TF may tell of the base frame only after the start."""
        if (frames := self._frames()).base != self.frames.base:
            log.info("TF now ties %s to the sensors, so odometry is of that frame.", frames.base)
            self.frames = frames

    def cloud_frame(self, update: Update) -> tuple[str, Floats]:
        """The LiDAR's frame if TF can place it under the base, else the base; and track_T_frame."""
        lidar, frames = self.rig.lidars[0].frame, self.frames
        is_its_own = not self.rig.imu or lidar != self.rig.imu.frame
        if is_its_own and self._tf.lookup(frames.base, lidar) is not None:
            return lidar, self._track_T_lidar
        return frames.base, self.estimator.body.track_T_body(
            update.solution.problem
        ) @ frames.body_T_base

    def save(self, snapshot: Snapshot, folder: Path) -> None:
        """In the frame of the published odometry. Safe while the estimator carries on."""
        trajectory, world_T_online, lidars = snapshot.result(anchor=False)
        outputs.prepare_folder(folder)
        outputs.write_trajectory(folder, trajectory, lidars)
        if len(self._map):
            self._map.write(folder / "map.ply", world_T_online)
        outputs.write_summary(
            folder, summarize(self.rig, self.sensors, self._settings, snapshot, trajectory)
        )

    def _broadcast_mounts(self, update: Update) -> None:
        """A further LiDAR's own frame if nothing else places it, and else one beside it."""
        links, streams = [], self.rig.streams
        for stream, sensor in self.sensors.items():
            if isinstance(sensor, CoupledLidar) and (mount := sensor.mount(update.solution)):
                self.mounts = self.mounts | {stream.topic.name: mount}
                if stream not in self._mount_frames:
                    shared = sum(other.frame == stream.frame for other in streams) > 1
                    free = not shared and self._tf.claim(stream.frame)
                    self._mount_frames[stream] = (
                        stream.frame if free else f"{sensor.name}_estimated"
                    )
                    log.info(
                        "The mount of %s is on TF as %s.", sensor.name, self._mount_frames[stream]
                    )
                parent, first_T_parent = self.cloud_frame(update)
                links.append(
                    (
                        parent,
                        self._mount_frames[stream],
                        rigid.invert(first_T_parent) @ mount.body_T_lidar,
                    )
                )
        if links and self._settings.node.publish_tf:
            self._tf.broadcast(update.time_ns, links)

    @property
    def _track_T_lidar(self) -> Floats:
        lidar = self.sensors[self.rig.lidars[0]]
        return lidar.track_T_lidar if isinstance(lidar, LidarSensor) else np.eye(4)

    def _frames(self) -> Frames:
        return resolve(self._settings.node, self._namespace, self._tf, self.rig.body_frame)
