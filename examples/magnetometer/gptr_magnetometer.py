"""A magnetometer, as a plugin. The field is constant, so it keeps the heading from drifting.

pip install examples/magnetometer
gptr run my.bag --set magnetometer.topic=/imu/mag --out out
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gptr_ros.extension import (
    AidingSensor,
    Factor,
    Parameter,
    SensorKind,
    SensorSettings,
    readings,
    state,
)

Floats = NDArray[np.float64]
MICROTESLA = 1e6  # in a tesla


class MagneticField(Factor):
    """r = Rᵀ field + bias − measured, in µT."""

    def __init__(self, times: Floats, measured: Floats, field: Parameter, bias: Parameter) -> None:
        self.times, self.parameters, self._measured = times, (field, bias), measured

    def evaluate(self, *inputs: Floats) -> tuple[Floats, Sequence[Floats]]:
        poses, field, bias = inputs
        sensor_R_world = np.swapaxes(poses[:, state.ROTATION], 1, 2)
        seen = sensor_R_world @ field
        by_pose = np.zeros((len(poses), 3, 6))
        by_pose[..., state.D_ROTATION] = np.cross(np.eye(3), seen[:, None])
        by_bias = np.tile(np.eye(3), (len(poses), 1, 1))
        return seen + bias - self._measured, [by_pose, sensor_R_world, by_bias]


class Magnetometer(AidingSensor):
    typical_sigma = 1.0, 1.0, 1.0

    def __init__(self, name: str, platform: Any, bias_sigma: float) -> None:
        super().__init__(name, platform)
        self.parameters = (
            Parameter(f"{name}_field", np.zeros(3), sigma=100.0, unit="µT"),
            Parameter(f"{name}_bias", np.zeros(3), sigma=bias_sigma, unit="µT"),
        )

    def model(self, times: Floats, values: Floats) -> Factor:
        return MagneticField(times, values, *self.parameters)


class MagnetometerSettings(SensorSettings):
    bias: float = 1.0
    """σ of the hard-iron bias that its calibration has left (µT)."""


class MagnetometerKind(SensorKind):
    name, plural = "magnetometer", "magnetometers"
    settings = MagnetometerSettings
    message_types = ("sensor_msgs/msg/MagneticField",)

    def decode(self, message: Any, settings: MagnetometerSettings) -> Mapping[str, Any]:
        field, variances = message.magnetic_field, message.magnetic_field_covariance[::4]
        return {
            "field": MICROTESLA * np.array([field.x, field.y, field.z]),
            "sigma": MICROTESLA * np.sqrt(np.maximum(variances, 0)),
        }

    def arrays(self, times_ns: ArrayLike, field: ArrayLike, sigma: ArrayLike | None = None) -> Any:
        return readings(times_ns, "field", field, 3, sigma)

    def sensor(self, stream: Any, context: Any) -> Magnetometer:
        return Magnetometer(stream.topic.sensor_name, context.platform, stream.settings.bias)
