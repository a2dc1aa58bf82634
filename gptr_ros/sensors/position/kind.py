"""Positions as a kind of sensor."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from gptr_ros.messages.poses import POSE_TYPES, frames_of, pose_values, stated_covariance
from gptr_ros.messages.stream import Stream
from gptr_ros.messages.types import POINT_STAMPED
from gptr_ros.rig.settings import InFrameSettings
from gptr_ros.sensors import validation
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import Readings
from gptr_ros.sensors.position.front_end import PositionSensor
from gptr_ros.sensors.sensor import Sensor

_RANK = 3  # any other outside frame is a better world
_TILT_SIGMA = 0.05  # radians between its frame's z axis and the vertical


class PositionKind(SensorKind):
    name, plural = "position", "positions"
    settings = InFrameSettings
    message_types = POINT_STAMPED, *POSE_TYPES
    locates = True

    def decode(self, message: Any, settings: Any) -> Mapping[str, Any]:
        point = getattr(message, "point", None)
        return {
            "position": [point.x, point.y, point.z] if point else pose_values(message)[:3],
            "covariance": stated_covariance(getattr(message, "pose", None))[:3, :3],
        }

    def frames(self, message: Any) -> tuple[str, str]:
        return frames_of(message)

    def arrays(
        self,
        times_ns: ArrayLike,
        position: ArrayLike,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> Readings:
        return validation.readings(times_ns, "position", position, 3, sigma, covariance)

    def sensor(self, stream: Stream, context: Context) -> Sensor:
        return PositionSensor(
            stream.topic.sensor_name, context.platform, context.frame_of(stream), _RANK, _TILT_SIGMA
        )


KIND = PositionKind()
