"""Odometry and TF at a steady rate of sensor time, whatever the solver is doing."""

import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry

from gptr_ros.arrays import NS_PER_S, Ints
from gptr_ros.errors import EstimationError, MessageError
from gptr_ros.estimation.forecast import Forecast
from gptr_ros.estimation.odom_frame import OdomFrame
from gptr_ros.estimation.settings import NodeSettings
from gptr_ros.geometry import rigid
from gptr_ros.io.messages.imu import IMU
from gptr_ros.io.messages.odometry import encode_odometry
from gptr_ros.io.messages.serialization import Composer, read_header
from gptr_ros.io.recordings.rewind import Arrival
from gptr_ros.nodes.session_view import SessionView
from gptr_ros.nodes.tf import NoTf
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

_LONGEST_COAST = 0.3  # seconds past the newest measurement, by the motion prior alone
_IMU_SILENCE = 0.1
_FRESH = 0.25  # seconds past the newest update, within which odometry may begin
_LONGEST_FORECAST = 2.0  # seconds past the newest update, with an IMU
_LONGEST_CATCH_UP_NS = NS_PER_S // 10


class _Present:
    """The newest sensor time of one view: the IMU's or, while there is none, a clock's guess."""

    def __init__(self, view: SessionView) -> None:
        self.view, imu = view, view.estimator.body.imu
        self.imu = imu.copy_samples(empty=True) if imu else None
        self.imu_time = -np.inf
        self._decode = view.rig.imu_decoder()

    def hear(self, arrivals: list[Arrival], forecast: Forecast) -> None:
        for samples in self._decode(arrivals):
            times = self.view.estimator.schedule.seconds(samples.times_ns)
            if self.imu and forecast.end - 1 < times.max() < forecast.end + _LONGEST_FORECAST:
                self.imu.add(times, samples)
                self.imu_time = max(self.imu_time, float(times.max()))

    def time(self, heard: dict[str, tuple[int, int]], clock_ns: int) -> float:
        """`heard` has each topic's newest header stamp, and the node's clock when it came."""
        schedule, guesses = self.view.estimator.schedule, [-np.inf]
        if self.imu_time > schedule.newest - _IMU_SILENCE:
            return self.imu_time
        for stream in self.view.sensors:
            if stream.topic.name in heard and not stream.optional and stream.topic.type != IMU:
                stamp_ns, then_ns = heard[stream.topic.name]
                guesses.append(
                    float(
                        schedule.seconds(np.array(stamp_ns + stream.reach_ns + clock_ns - then_ns))
                    )
                )
        return min(max(schedule.newest, *guesses), schedule.newest + _LONGEST_COAST)


class OdometryPublisher:
    def __init__(self, node: Any, settings: NodeSettings, tf: NoTf) -> None:
        self._publisher = node.create_publisher(Odometry, "gptr/odometry", 100)
        self._clock, self._composer = node.get_clock(), Composer("cdr")
        self._tf = tf if settings.publish_tf else NoTf()
        self._period_ns = round(NS_PER_S / settings.odometry_rate)
        self._raws: deque[Arrival] = deque(maxlen=2000)
        self._heard: dict[str, tuple[int, int]] = {}
        self._present: _Present | None = None
        self._odom = OdomFrame()
        self._last_ns: int | None = None
        self.count, self.latency, self.position = 0, 0.0, (0.0, 0.0, 0.0)

    def hear(self, arrivals: list[Arrival]) -> None:
        self._raws.extend(arrival for arrival in arrivals if arrival[0].type == IMU)
        for topic, raw in dict(arrivals).items():
            with suppress(MessageError):
                self._heard[topic.name] = (
                    read_header(raw, "cdr").stamp_ns,
                    self._clock.now().nanoseconds,
                )

    def publish(self, view: SessionView | None) -> None:
        began, forecast = time.perf_counter(), view.forecast if view else None
        if not (view and forecast):
            return
        if not self._present or self._present.view is not view:
            self._present, self._last_ns = _Present(view), None
        present, schedule = self._present, view.estimator.schedule
        present.hear([self._raws.popleft() for _ in range(len(self._raws))], forecast)
        now_ns = schedule.nanoseconds(present.time(self._heard, self._clock.now().nanoseconds))
        catching_up = self._last_ns is None and now_ns > schedule.nanoseconds(forecast.end + _FRESH)
        if catching_up or not len(stamps := self._due(now_ns)):
            return  # a first estimate knows too little of gravity to be carried far
        if present.imu:
            try:
                forecast.advance(present.imu, present.imu_time)
            except EstimationError:
                return  # the window will meet the same samples, and say so
        if len(stamps := stamps[stamps >= schedule.nanoseconds(forecast.start)]):
            self._send(view, forecast, stamps)
            self.latency = time.perf_counter() - began + (now_ns - stamps[0]) / NS_PER_S

    def _due(self, now_ns: int) -> Ints:
        """The ticks of the output rate since the last one that was sent."""
        first_ns = (
            now_ns - self._period_ns
            if self._last_ns is None
            else max(self._last_ns, now_ns - _LONGEST_CATCH_UP_NS)
        )
        return self._period_ns * np.arange(
            first_ns // self._period_ns + 1, now_ns // self._period_ns + 1
        )

    def _send(self, view: SessionView, forecast: Forecast, stamps: Ints) -> None:
        """The last stamp is looked at again, to see how far the estimate has been revised since."""
        frames, again = view.frames, stamps[0] if self._last_ns is None else self._last_ns
        times = np.maximum(
            view.estimator.schedule.seconds(np.append(again, stamps)), forecast.start
        )
        states, covariances = forecast.states(times, frames.body_T_base)
        if not (np.isfinite(states).all() and np.isfinite(covariances).all()):
            return
        in_map = forecast.given_T_solved is not None
        map_T_solved = np.eye(4) if forecast.given_T_solved is None else forecast.given_T_solved
        solved_T_map = rigid.invert(map_T_solved)
        if in_map or view.estimator.body.alignment:
            self._odom.revise(solved_T_map @ state.pose_of(states[0]))
        map_T_odom = map_T_solved @ self._odom.solved_T_odom
        states, covariances, self._last_ns = states[1:], covariances[1:], int(stamps[-1])
        shown, jacobian = state.change_world(
            states, np.eye(4) if in_map else rigid.invert(map_T_odom)
        )
        messages = encode_odometry(
            stamps.tolist(),
            (frames.map if in_map else frames.odom, frames.base),
            shown,
            sandwich(jacobian, covariances),
            self._composer,
        )
        for stamp_ns, message, base in zip(stamps.tolist(), messages, states, strict=True):
            self._publisher.publish(message)
            links = [
                (
                    frames.odom,
                    frames.base,
                    self._odom.odom_T_base(solved_T_map @ state.pose_of(base)),
                )
            ]
            self._tf.broadcast(
                stamp_ns,
                [*links, (frames.map, frames.odom, map_T_odom)] if in_map else links,
            )
        self.count, self.position = self.count + len(messages), tuple(states[-1, state.POSITION])
