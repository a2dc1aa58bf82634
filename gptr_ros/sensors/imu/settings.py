"""The settings of the IMU."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field
from typing_extensions import Self

from gptr_ros.rig.settings import NotNegative, Positive, Section


class ImuSettings(Section):
    topic: str = ""
    """The IMU topic. Empty finds it by type, and `none` uses no IMU."""
    accel_topic: Annotated[str, Field(repr=False)] = ""
    """The accelerometer's topic, where imu.topic has only the gyro. Empty finds it."""
    gravity: Annotated[Literal["auto", "included", "removed"], Field(repr=False)] = "auto"
    """Whether the accelerometer reads gravity, or its driver has taken that out."""
    accel_unit: Literal["auto", "m/s2", "g"] = "auto"
    """The accelerometer's unit."""
    gyro_unit: Literal["auto", "rad/s", "deg/s"] = "auto"
    """The gyroscope's unit. Auto is rad/s, unless its size, a LiDAR or a Crazyflie's messages show deg/s."""
    time_offset: Annotated[float, Field(gt=-4e9, lt=4e9)] = 0.0
    """Added to the IMU's stamps (s)."""
    time_offset_sigma: Annotated[float, Field(ge=0, le=0.1)] = 0.02
    """σ of the offset that is then left against a LiDAR, which is estimated online (s). Zero holds it."""
    gyro_noise: NotNegative = 0.0
    """The least noise density (rad/s/√Hz). Zero is the calibration's, else 0.0002; 0.002 with UWB or GNSS alone."""
    accel_noise: NotNegative = 0.0
    """The same (m/s²/√Hz). Zero is the calibration's, else 0.002; 0.02 with UWB alone, and 0.05 with GNSS alone."""
    gyro_bias: Positive = 0.02
    """σ of the bias at the start (rad/s)."""
    accel_bias: Positive = 0.2
    """σ of the bias at the start (m/s²)."""
    gyro_bias_walk: NotNegative = 2e-4
    """The bias's random walk (rad/s/√s)."""
    accel_bias_walk: NotNegative = 3e-3
    """The bias's random walk (m/s²/√s)."""

    def filled_from(self, calibrated: Mapping[str, float]) -> Self:
        """A calibration's noise stands in for the settings that are at their defaults."""
        defaults = ImuSettings()
        unset = {k: v for k, v in calibrated.items() if getattr(self, k) == getattr(defaults, k)}
        return self.model_copy(update=unset)
