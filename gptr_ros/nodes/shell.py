"""The shell that every estimating node shares.

Its threads keep out of each other's way. This one's loop drains the subscriptions and publishes
odometry; the worker decodes and solves; ROS's executor serves timers, services and TF; one more saves,
and one casts the occupancy grid.
"""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from std_srvs.srv import Trigger

from gptr_ros.arrays import Floats
from gptr_ros.io.recordings.rewind import Intake
from gptr_ros.kernels.warmup import warm_up_for
from gptr_ros.messages.tf import transform_of
from gptr_ros.nodes import tf
from gptr_ros.nodes.backlog import report_backlog, steady_timer
from gptr_ros.nodes.diagnostics import Diagnostics
from gptr_ros.nodes.displays import Displays
from gptr_ros.nodes.frames import resolve
from gptr_ros.nodes.grid import GridPublisher
from gptr_ros.nodes.inputs import Inputs
from gptr_ros.nodes.map_clouds import MapClouds
from gptr_ros.nodes.odometry import OdometryPublisher
from gptr_ros.nodes.parameters import declare_settings
from gptr_ros.nodes.saving import Saver
from gptr_ros.nodes.session_view import SessionView
from gptr_ros.nodes.worker import Worker
from gptr_ros.pipeline.pipeline import Pipeline
from gptr_ros.pipeline.session import Host, Session
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import imu_keys

log = logging.getLogger(__name__)

_POLL, _DISCOVERY = 0.003, 0.05  # seconds between looks at the queues, and at the graph
_TF_UPDATES = 50  # mounts on /tf, unlike those on /tf_static, must appear within this many updates


class Shell:
    def __init__(self, node: Any, kind: str | None, needs: str) -> None:
        self._node, self._settings = node, declare_settings(node)
        self._is_ready = threading.Event()
        self._tf = tf.connect(node)
        settings, host = self._settings, Host(self._tf, body_T_base=self._body_T_base, is_live=True)
        self._pipeline = Pipeline(settings=settings, host=host)
        calibration = self._pipeline.rig.calibration
        self._imu_keys = imu_keys(settings)
        self._inputs = Inputs(node, settings, kind, calibration, parents=self._tf.parents)
        self._intake = Intake()
        for name in self._inputs.kinds:
            settings.kinds[name].preload(self._pipeline.rig, is_needed=name == kind)
        self._map_clouds = MapClouds(settings.node.map_frame)
        if "lidar" in self._inputs.kinds and settings.lidar.map:
            self._map_clouds.publish_prior(node, self._tf, settings)
            node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._suggest, 1)
        self._worker = Worker(self._pipeline, Displays(node, self._map_clouds), self._view_of)
        self._odometry = OdometryPublisher(node, self._settings.node, self._tf)
        self._diagnostics = Diagnostics(node, self._inputs, self._worker, self._odometry, needs)
        node.create_service(Trigger, "gptr/reset", self._reset)
        self._saver = Saver(node, settings.node, self._worker, self._inputs)
        self._grid = GridPublisher(node, self._worker) if "lidar" in self._inputs.kinds else None
        report_backlog(node, self._worker.backlog)
        steady_timer(node, 0.5, self._housekeeping)

    def loops(self) -> list[Callable[[threading.Event], None]]:
        return [
            self._listen,
            self._work,
            self._saver.run,
            *([self._grid.run] if self._grid else []),
        ]

    def close(self) -> None:
        self._saver.save_what_is_new()

    def _work(self, stop: threading.Event) -> None:
        se3 = self._settings.trajectory.group == "se3"
        more = ["loop_closure"] if self._settings.node.loop_closure else []
        warm_up_for([*self._inputs.kinds, *more], se3, self._diagnostics.note_compiling)
        self._is_ready.set()
        self._worker.run(stop)

    def _listen(self, stop: threading.Event) -> None:
        next_look = 0.0
        self._is_ready.wait()  # messages would only pile up
        while not stop.wait(_POLL):
            if time.monotonic() > next_look or self._inputs.has_news:
                self._discover()
                next_look = time.monotonic() + _DISCOVERY * (10 if self._pipeline.session else 1)
            drained = self._inputs.drain()
            rewound, arrivals = self._intake.take(drained, self._now_ns(), time.time_ns())
            if rewound:
                self._worker.put("the stamps have gone back in time")
            if arrivals:
                self._worker.put(*arrivals)
                self._odometry.hear(arrivals)
            self._odometry.publish(self._worker.view)

    def _now_ns(self) -> int:
        """Not the system's time, which steps together with the stamps that drivers take from it."""
        clock = self._node.get_clock()
        return clock.now().nanoseconds if clock.ros_time_is_active else time.monotonic_ns()

    def _discover(self) -> None:
        rig, before = self._pipeline.rig, self._inputs.selection
        if (keys := imu_keys(rig.settings)) != self._imu_keys:
            self._imu_keys = keys
            self._inputs.follow(rig.selection, rig.settings)
        self._inputs.discover()
        after = self._inputs.selection
        if (after.topics, after.spare_imus) != (before.topics, before.spare_imus):
            self._worker.put(after)

    def _body_T_base(self, rig: Rig) -> Floats:
        return resolve(
            self._settings.node, self._node.get_namespace(), self._tf, rig.body_frame
        ).body_T_base

    def _view_of(self, session: Session, before: SessionView | None) -> SessionView:
        return SessionView(session, self._node.get_namespace(), self._tf, before)

    def _housekeeping(self) -> None:
        if view := self._worker.view:
            view.look_for_base()
        if self._worker.updates > _TF_UPDATES:
            self._tf.stop_listening()
        self._diagnostics.publish()

    def _suggest(self, message: Any) -> None:
        frame, pose = message.header.frame_id.lstrip("/"), transform_of(message)
        if pose is not None and frame == self._map_clouds.origin_frame:
            pose[:3, 3] += self._map_clouds.origin
            frame = ""
        if pose is None or frame not in ("", self._settings.node.map_frame):
            log.warning(
                "Ignored an initial pose in %r: it must be a valid pose in %s.",
                frame,
                self._settings.node.map_frame,
            )
        else:
            self._worker.suggestion = pose

    def _reset(self, _: Any, response: Any) -> Any:
        self._worker.reset("gptr/reset was called")
        self._saver.save_what_was_dropped()
        response.success, response.message = True, "Starting anew from the next measurements."
        return response
