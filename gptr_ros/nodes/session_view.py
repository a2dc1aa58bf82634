"""A pipeline's session as ROS sees it: in named frames, and with a forecast that other threads may use."""

import logging
import time

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.estimator import Update
from gptr_ros.estimation.forecast import Forecast
from gptr_ros.estimation.odom_frame import OdomFrame
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Stream
from gptr_ros.nodes.frames import Frames, resolve
from gptr_ros.nodes.stamps import Stamps
from gptr_ros.nodes.tf import NoTf
from gptr_ros.pipeline.session import Session
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.roles import EstimatedMount, FindsMount, Mapper
from gptr_ros.sensors.sensor import Sensor

log = logging.getLogger(__name__)

_COUNTING = Condition.TRACKING, Condition.WEAK


class SessionView:
    def __init__(
        self, session: Session, namespace: str, tf: NoTf, before: "SessionView | None"
    ) -> None:
        """It goes on in the `odom` and with the stamps of the view `before`, if there is one."""
        self.session, self.estimator = session, session.estimator
        self._settings, self._namespace, self._tf = session.rig.settings.node, namespace, tf
        self._body_frame, self.frames = session.rig.body_frame, self._frames()
        self.mounts: dict[str, EstimatedMount] = {}
        self._mount_frames: dict[Stream, str] = {}
        self._marked_base = ""
        self.forecast: Forecast | None = None
        self.last_update = time.monotonic()
        self.stamps: Stamps = before.stamps if before else Stamps(self._settings.restamp)
        self.odom: OdomFrame = before.odom if before else OdomFrame()
        self.counted_until: dict[str, float] = {}
        """By sensor name, the time of the last measurement that helped to hold the estimate."""
        if self._settings.base_frame not in ("", self.frames.base):
            log.warning(
                "TF does not link %s to the sensors yet. Publish their mounts.",
                self._settings.base_frame,
            )
        log.info("Odometry is of %s in %s.", self.frames.base, self.world()[0])

    @property
    def rig(self) -> Rig:
        return self.session.rig

    @property
    def sensors(self) -> dict[Stream, Sensor]:
        return self.session.sensors

    def follow(self, update: Update) -> None:
        if self.rig.body_frame != self._body_frame:  # an IMU has joined
            self._body_frame, self.frames = self.rig.body_frame, self._frames()
        self.forecast, self.last_update = self.session.forecast(), time.monotonic()
        self._broadcast_mounts(update)
        if self._marked_base != self.frames.base:  # RViz's layouts need its name in advance
            self._marked_base = self.frames.base
            alias = f"{self._namespace}/gptr_base".lstrip("/")
            self._tf.fix((self._marked_base, alias, np.eye(4)))
        platform, schedule = self.session.platform, self.estimator.schedule
        for sensor in platform.sensors:
            if sensor.condition in _COUNTING and sensor not in platform.silent:
                self.counted_until[sensor.name] = min(schedule.heard_until(sensor), update.end)

    def world(self) -> tuple[str, Floats]:
        """The frame that outputs are in at the moment, and world_T_solved."""
        if self.forecast and self.forecast.given_T_solved is not None:
            return self.frames.map, self.forecast.given_T_solved
        body, world = self.estimator.body, self.session.platform.world
        is_map = (world and world.is_held) or (self.frames.robots_odom and not body.awaits_world)
        if is_map:
            return self.frames.map, np.eye(4)
        return self.frames.odom, rigid.invert(self.odom.solved_T_odom)

    def suggest(self, map_T_base: Floats) -> None:
        """Someone has said roughly where the base is now."""
        if self.estimator.window:
            problem = self.estimator.window.problem
            self.estimator.body.suggest(problem, problem.curve.knots[-1], map_T_base)

    def look_for_base(self) -> None:
        """TF may tell of the base frame only after the start."""
        if (frames := self._frames()).base != self.frames.base:
            log.info("TF now links %s to the sensors, so odometry is of that frame.", frames.base)
            self.frames = frames

    def cloud_frame(self, update: Update) -> tuple[str, Floats]:
        """The LiDAR's frame if TF can place it under the base, else the base; and track_T_frame.

        A Livox gives its IMU the same frame, which TF then places as the body.
        """
        lidar, frames = self.rig.lidars[0].frame, self.frames
        track_T_body = self.estimator.body.track_T_body(update.solution.problem)
        if self._tf.lookup(frames.base, lidar) is None:
            return frames.base, track_T_body @ frames.body_T_base
        return (
            lidar,
            track_T_body if self.rig.imu and lidar == self.rig.imu.frame else self._track_T_lidar,
        )

    def _broadcast_mounts(self, update: Update) -> None:
        """A further LiDAR's own frame if nothing else places it, and else one beside it."""
        links, streams = [], self.rig.streams
        for sensor in self.session.platform.all(FindsMount):
            if mount := sensor.estimated_mount(update.solution):
                stream = next(
                    stream for stream in streams if stream.topic.sensor_name == sensor.name
                )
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
        if links and self._settings.publish_tf:
            self._tf.broadcast(update.time_ns + self.stamps.offset_ns, links)

    @property
    def _track_T_lidar(self) -> Floats:
        lidar = self.session.platform.first(Mapper)
        return lidar.track_T_lidar if lidar else np.eye(4)

    def _frames(self) -> Frames:
        return resolve(self._settings, self._namespace, self._tf, self.rig.body_frame)
