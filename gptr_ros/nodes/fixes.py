"""The estimate as a place on the Earth, where a receiver has tied the two together."""

from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from sensor_msgs.msg import NavSatFix, NavSatStatus

from gptr_ros.arrays import Floats
from gptr_ros.estimation.estimator import Update
from gptr_ros.geometry import geodesy, rigid
from gptr_ros.nodes.session_view import SessionView
from gptr_ros.sensors.roles import OnEarth
from gptr_ros.trajectory import state


class FixPublisher:
    def __init__(self, node: Any) -> None:
        self._node = node
        self._fix: Any = None
        self._datum: Any = None
        self._origin: Floats | None = None

    def publish(self, view: SessionView, update: Update) -> None:
        receiver, forecast = view.session.platform.first(OnEarth), view.forecast
        if not (receiver and forecast and (datum := receiver.origin) is not None):
            return
        if not (self._fix and self._datum):
            latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._fix = self._node.create_publisher(NavSatFix, "gptr/fix", 10)
            self._datum = self._node.create_publisher(NavSatFix, "gptr/datum", latched)
        stamp_ns = update.time_ns + view.stamps.offset_ns
        if receiver.alignment is view.session.platform.world and self._origin is not datum:
            self._origin = datum
            self._datum.publish(_message(stamp_ns, view.frames.map, datum, np.zeros((3, 3))))
        if self._fix.get_subscription_count():
            (base,), (spread,) = forecast.states(np.array([update.end]), view.frames.body_T_base)
            local_T_world = receiver.alignment.world_T_solved(update.solution.problem)
            if forecast.given_T_solved is not None:
                local_T_world = local_T_world @ rigid.invert(forecast.given_T_solved)
            turn = local_T_world[:3, :3]
            place = geodesy.to_geodetic(
                rigid.apply(local_T_world, base[None, state.POSITION]), datum
            )[0]
            covariance = turn @ spread[state.D_POSITION, state.D_POSITION] @ turn.T
            self._fix.publish(_message(stamp_ns, view.frames.base, place, covariance))


def _message(stamp_ns: int, frame: str, place: Floats, covariance: Floats) -> NavSatFix:
    message = NavSatFix(
        status=NavSatStatus(status=NavSatStatus.STATUS_FIX),
        position_covariance=covariance.ravel(),
        position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN,
    )
    message.latitude, message.longitude, message.altitude = place.tolist()
    message.header.frame_id, message.header.stamp = frame, Time(nanoseconds=stamp_ns).to_msg()
    return message
