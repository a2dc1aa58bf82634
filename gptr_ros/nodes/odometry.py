"""Odometry and TF at a steady rate of sensor time, whatever the solver is doing."""

import time
from collections import deque
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry

from gptr_ros.arrays import NS_PER_S, Ints
from gptr_ros.errors import EstimationError
from gptr_ros.estimation.forecast import Forecast
from gptr_ros.estimation.settings import NodeSettings
from gptr_ros.io.inertial import IMU
from gptr_ros.io.odometry import encode_odometry
from gptr_ros.io.streams import ImuStream
from gptr_ros.io.wire import Composer, Topic
from gptr_ros.nodes.session import Session
from gptr_ros.nodes.tf import NoTf
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.trajectory import state

_LONGEST_COAST = 0.3  # seconds past the newest measurement, by the motion prior alone
_LONGEST_FORECAST = 2.0  # seconds past the newest update, with an IMU
_LONGEST_CATCH_UP_NS = NS_PER_S // 10


class _Present:
    """The newest sensor time of one session: the IMU's or, while there is none, a clock's guess."""

    def __init__(self, session: Session) -> None:
        self.session, imu = session, session.estimator.body.imu
        self.imu = imu.twin() if imu else None
        self.imu_time = -np.inf
        self._stream = ImuStream(Topic("", IMU), quiet=True)
        self._heard = -np.inf, 0.0  # the estimator's newest measurement, and the clock when it came

    def hear(self, raws: list[bytes], forecast: Forecast) -> None:
        for samples in self._stream.decode(raws) if raws and self.imu else ():
            times = self.session.estimator.schedule.seconds(samples.times_ns)
            if (
                self.imu
                and isinstance(samples, ImuSamples)
                and forecast.start - 1 < times.max() < forecast.start + _LONGEST_FORECAST
            ):
                self.imu.add(times, samples)
                self.imu_time = max(self.imu_time, float(times.max()))

    def time(self, clock: float) -> float:
        newest = self.session.estimator.schedule.newest
        if newest != self._heard[0]:
            self._heard = newest, clock
        if self.imu_time > newest - 0.1:
            return self.imu_time
        return newest + min(clock - self._heard[1], _LONGEST_COAST)


class OdometryPublisher:
    def __init__(self, node: Any, settings: NodeSettings, tf: NoTf) -> None:
        self._publisher = node.create_publisher(Odometry, "gptr/odometry", 100)
        self._clock, self._composer = node.get_clock(), Composer("cdr")
        self._tf = tf if settings.publish_tf else NoTf()
        self._period_ns = round(NS_PER_S / settings.odometry_rate)
        self._raws: deque[bytes] = deque(maxlen=2000)
        self._present: _Present | None = None
        self._last_ns: int | None = None
        self.count, self.latency, self.position = 0, 0.0, (0.0, 0.0, 0.0)

    def hear(self, imu_messages: list[bytes]) -> None:
        self._raws.extend(imu_messages)

    def publish(self, session: Session | None) -> None:
        began, forecast = time.perf_counter(), session.forecast if session else None
        if not (session and forecast):
            return
        if not self._present or self._present.session is not session:
            self._present, self._last_ns = _Present(session), None
        present, schedule = self._present, session.estimator.schedule
        present.hear([self._raws.popleft() for _ in range(len(self._raws))], forecast)
        now_ns = schedule.nanoseconds(present.time(self._clock.now().nanoseconds / NS_PER_S))
        catching_up = self._last_ns is None and now_ns > schedule.nanoseconds(
            forecast.start + _LONGEST_COAST
        )
        if catching_up or not len(stamps := self._due(now_ns)):
            return  # a first estimate knows too little of gravity to be carried far
        if present.imu:
            try:
                forecast.advance(present.imu, present.imu_time)
            except EstimationError:
                return  # the window will meet the same samples, and say so
        if len(stamps := stamps[stamps >= schedule.nanoseconds(forecast.start)]):
            self._send(session, forecast, stamps)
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

    def _send(self, session: Session, forecast: Forecast, stamps: Ints) -> None:
        frames, self._last_ns = session.frames, int(stamps[-1])
        states, covariances = forecast.states(
            session.estimator.schedule.seconds(stamps), frames.body_T_base
        )
        if not (np.isfinite(states).all() and np.isfinite(covariances).all()):
            return
        messages = encode_odometry(
            stamps.tolist(), (frames.world, frames.base), states, covariances, self._composer
        )
        for stamp_ns, message, base in zip(stamps.tolist(), messages, states, strict=True):
            self._publisher.publish(message)
            self._tf.broadcast(stamp_ns, [(frames.odom, frames.base, state.pose_of(base))])
        self.count, self.position = self.count + len(messages), tuple(states[-1, state.POSITION])
