"""Poses as a kind of sensor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.messages.poses import POSE_TYPES, frames_of, pose_values, stated_covariance
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.settings import InFrameSettings
from gptr_ros.sensors import validation
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import Readings
from gptr_ros.sensors.pose.front_end import PoseSensor
from gptr_ros.sensors.sensor import Sensor


class PoseKind(SensorKind):
    name, plural = "pose", "poses"
    settings = InFrameSettings
    message_types = POSE_TYPES
    locates = True

    def decode(self, message: Any, settings: Any) -> Mapping[str, Any]:
        values, covariance = pose_values(message), stated_covariance(getattr(message, "pose", None))
        return {"position": values[:3], "quat_xyzw": values[3:], "covariance": covariance}

    def frames(self, message: Any) -> tuple[str, str]:
        return frames_of(message)

    def arrays(
        self,
        times_ns: ArrayLike,
        position: ArrayLike,
        quat_xyzw: ArrayLike,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> Readings:
        stamps, positions, _ = validation.readings(times_ns, "position", position, 3)
        values = np.hstack([positions, validation.unit_quaternions(quat_xyzw, len(stamps))])
        if sigma is not None and (sigma := validation.as_array("sigma", sigma)).shape[-1:] == (2,):
            sigma = np.repeat(sigma, 3, axis=-1)  # from metres and radians
        return Readings(stamps, values, validation.covariances(len(stamps), 6, sigma, covariance))

    def sensor(self, stream: Stream, context: Context) -> Sensor:
        return PoseSensor(stream.topic.sensor_name, context.platform, context.frame_of(stream))


KIND = PoseKind()
