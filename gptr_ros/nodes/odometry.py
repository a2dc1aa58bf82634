"""Odometry and TF at a steady rate of sensor time, whatever the solver is doing."""

import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import EstimationError, MessageError
from gptr_ros.estimation.forecast import Forecast
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.rewind import Arrival
from gptr_ros.messages.clock_steps import stepped_ns
from gptr_ros.messages.odometry import encode_odometry
from gptr_ros.messages.serialization import Composer, read_header
from gptr_ros.messages.tf import Link
from gptr_ros.messages.types import IMU
from gptr_ros.nodes.other_tf import OtherTf
from gptr_ros.nodes.session_view import SessionView
from gptr_ros.nodes.tf import NoTf
from gptr_ros.rig.schema import NodeSettings
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

_LONGEST_COAST = 0.3  # seconds past the newest measurement, by the motion prior alone
_IMU_SILENCE = 0.1
_CORRECTION_PERIOD_NS = NS_PER_S // 20  # of map → odom alone
_FRESH = 0.25  # seconds past the newest update, within which odometry may begin
_LONGEST_FORECAST = 2.0  # seconds past the newest update, with an IMU
_LONGEST_CATCH_UP_NS = NS_PER_S // 10


class _Present:
    """The newest sensor time of one view: the IMU's or, while there is none, a clock's guess."""

    def __init__(self, view: SessionView) -> None:
        self.view, imu = view, view.estimator.body.imu
        self.imu = imu.copy_samples(empty=True) if imu else None
        self.imu_time = -np.inf
        self.streams = view.rig.of("imu")
        self._decode = imu.decoder(self.streams) if imu else lambda _: []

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
        self._local = node.create_publisher(Odometry, "gptr/odometry/local", 100)
        self._other_tf, self._mounts = OtherTf(node) if settings.publish_tf else None, tf
        self._ahead_ns, self._next_correction_ns = round(settings.transform_tolerance * NS_PER_S), 0
        self._clock, self._composer = node.get_clock(), Composer("cdr")
        self._tf = tf if settings.publish_tf else NoTf()
        self._period_ns = round(NS_PER_S / settings.odometry_rate)
        self._raws: deque[Arrival] = deque(maxlen=2000)
        self._recent: deque[Arrival] = deque(maxlen=200)  # for a new view, which lags a little
        self._heard: dict[str, tuple[int, int]] = {}
        self._present: _Present | None = None
        self._base, self._is_new = "", False
        self._correction: Link | None = None
        self._last_ns: int | None = None
        self.count, self.latency, self.position = 0, 0.0, (0.0, 0.0, 0.0)

    def hear(self, arrivals: list[Arrival]) -> None:
        self._raws.extend(arrival for arrival in arrivals if arrival[0].type == IMU)
        for topic, raw in dict(arrivals).items():
            with suppress(MessageError):
                self._heard[topic.name] = (
                    read_header(raw, "cdr").stamp_ns - stepped_ns(raw),
                    self._clock.now().nanoseconds,
                )

    def publish(self, view: SessionView | None) -> None:
        began, forecast = time.perf_counter(), view.forecast if view else None
        if self._other_tf:
            self._other_tf.listen(view.frames.robots_odom if view else "")
        if not (view and forecast):
            return
        if not self._present or self._present.view.odom is not view.odom:
            self._present, self._last_ns, self._next_correction_ns = _Present(view), None, 0
        elif self._present.view is not view or self._present.streams != view.rig.of("imu"):
            self._is_new |= self._present.view is not view
            self._present = _Present(view)
            self._raws.extendleft(reversed(self._recent))
            self._recent.clear()
        arrivals = [self._raws.popleft() for _ in range(len(self._raws))]
        self._recent.extend(arrivals)
        present, schedule = self._present, view.estimator.schedule
        present.hear(arrivals, forecast)
        now_ns = schedule.nanoseconds(present.time(self._heard, self._clock.now().nanoseconds))
        if self._is_new and (self._last_ns or 0) > now_ns + NS_PER_S:
            self._last_ns = None  # the old estimate was on a wrong clock
        catching_up = self._last_ns is None and now_ns > schedule.nanoseconds(forecast.end + _FRESH)
        if catching_up or not len(stamps := self._due(now_ns)):
            return  # a first estimate knows too little of gravity to be carried far
        if present.imu:
            try:
                forecast.advance(present.imu, present.imu_time)
            except EstimationError:
                return  # the window will meet the same samples, and say so
        if len(stamps := stamps[stamps >= schedule.nanoseconds(forecast.start)]):
            view.stamps.follow(now_ns, self._clock.now().nanoseconds)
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
        given = forecast.given_T_solved
        map_T_solved, in_map = np.eye(4) if given is None else given, view.world()[0] == frames.map
        in_map &= given is not None or bool(frames.robots_odom)
        solved_T_map = rigid.invert(map_T_solved)
        last = forecast.pose(
            float(view.estimator.schedule.seconds(np.array(again))), frames.body_T_base
        )
        if frames.base != self._base:
            view.odom.forget_base()
        world = view.session.platform.world
        view.odom.revise(
            solved_T_map @ (state.pose_of(states[0]) if last is None else last),
            for_good=self._is_new or given is not None or bool(world and world.is_pending),
        )
        states, covariances, self._last_ns = states[1:], covariances[1:], int(stamps[-1])
        stamped, self._base, self._is_new = (
            (stamps + view.stamps.offset_ns).tolist(),
            frames.base,
            False,
        )
        bases = [state.pose_of(base) for base in states]
        shown = [
            view.odom.odom_T_base(solved_T_map @ base, self._period_ns / NS_PER_S) for base in bases
        ]
        odom_T_map = np.array(
            [own @ rigid.invert(base) for own, base in zip(shown, bases, strict=True)]
        )

        def encoded(frame: str, frame_T_map: Floats) -> list[bytes]:
            moved, jacobian = state.change_world(states, frame_T_map)
            return encode_odometry(
                stamped,
                (frame, frames.base),
                moved,
                sandwich(jacobian, covariances),
                self._composer,
            )

        is_wanted = not in_map or self._local.get_subscription_count()
        local = encoded(frames.odom, odom_T_map) if is_wanted else []
        for publisher, messages in (
            (self._publisher, encoded(frames.map, np.eye(4)) if in_map else local),
            (self._local, local),
        ):
            for message in (
                messages
                if publisher is self._publisher or publisher.get_subscription_count()
                else ()
            ):
                publisher.publish(message)
        for i, stamp_ns in enumerate(() if frames.robots_odom else stamped):
            links = [(frames.odom, frames.base, shown[i])]
            if in_map:
                links.append((frames.map, frames.odom, rigid.invert(odom_T_map[i])))
            self._broadcast(stamp_ns, links)
        if frames.robots_odom and in_map and stamps[-1] >= self._next_correction_ns:
            self._next_correction_ns = int(stamps[-1]) + _CORRECTION_PERIOD_NS
            self._correct_the_robots_odometry(view, forecast, stamped[-1])
        self.count, self.position = self.count + len(stamped), tuple(states[-1, state.POSITION])

    def _correct_the_robots_odometry(
        self, view: SessionView, forecast: Forecast, now_ns: int
    ) -> None:
        """map → odom, from the two estimates of one moment. It is dated ahead, so that nobody waits for it."""
        frames, found = view.frames, self._other_tf and self._other_tf.odometry_before(now_ns)
        if not found:
            return
        stamp_ns, child, odom_T_child = found
        base_T_child = (
            np.eye(4) if child == frames.base else self._mounts.lookup(frames.base, child)
        )
        times = view.estimator.schedule.seconds(np.array([stamp_ns - view.stamps.offset_ns]))
        if base_T_child is None:
            return
        if (map_T_child := forecast.pose(times[0], frames.body_T_base @ base_T_child)) is not None:
            self._correction = (
                frames.map,
                frames.robots_odom,
                map_T_child @ rigid.invert(odom_T_child),
            )
        if self._correction:
            self._broadcast(now_ns + self._ahead_ns, [self._correction])

    def _broadcast(self, stamp_ns: int, links: list[Link]) -> None:
        if self._other_tf:
            self._other_tf.note_ours(stamp_ns, links)
        self._tf.broadcast(stamp_ns, links)
