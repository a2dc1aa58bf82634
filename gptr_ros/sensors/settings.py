"""Each sensor's settings. Descriptions become ROS parameter descriptions and the reference page."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _six_or_none(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) not in (0, 6):
        raise ValueError("give six numbers: x, y, z in metres and roll, pitch, yaw in degrees")
    return values


XyzRpy = Annotated[tuple[float, ...], AfterValidator(_six_or_none)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]


class LidarSettings(Section):
    topic: str = ""
    """The cloud topic. Empty finds it by type."""
    mount: XyzRpy = ()
    """The LiDAR's x, y, z (m), roll, pitch, yaw (°) in the IMU's frame. Empty takes it from TF, or estimates it."""
    refine_mount: bool = False
    """Estimate the mount even where a setting or TF gives it, starting from that."""
    range_noise: Positive = 0.02
    """σ of a range (m)."""
    min_range: NotNegative = 0.5
    """Nearer points are taken for the robot or its carrier (m)."""
    max_range: Positive = 150.0
    """Farther points are dropped (m)."""
    voxel_size: NotNegative = 0.0
    """The map's finest voxel (m). Zero follows the scene."""
    points_per_second: Annotated[int, Field(ge=0)] = 0
    """How many points become factors. Zero follows the scene."""
    map_voxels: Annotated[int, Field(ge=1000, le=50_000_000)] = 300_000
    """The most voxels that the map holds, at about 210 bytes each. The farthest go first."""
    time_field: str = ""
    """The field with each point's time. Empty finds it by name."""
    time_unit: Literal["auto", "s", "ms", "us", "ns"] = "auto"
    """That field's unit."""
    time_offset: float = 0.0
    """Added to every point's time (s). Use −0.1 where a 10 Hz cloud is stamped at its end but counts from its start."""


class ImuSettings(Section):
    topic: str = ""
    """The IMU topic. Empty finds it by type."""
    accel_unit: Literal["auto", "m/s2", "g"] = "auto"
    """The accelerometer's unit."""
    gyro_unit: Literal["rad/s", "deg/s"] = "rad/s"
    """The gyroscope's unit."""
    gyro_noise: Positive = 2e-4
    """The least noise density (rad/s/√Hz). Vibration is measured, and raises it."""
    accel_noise: Positive = 2e-3
    """The least noise density (m/s²/√Hz). Vibration is measured, and raises it."""
    gyro_bias: Positive = 0.02
    """σ of the bias at the start (rad/s)."""
    accel_bias: Positive = 0.2
    """σ of the bias at the start (m/s²)."""
    gyro_bias_walk: NotNegative = 2e-4
    """The bias's random walk (rad/s/√s)."""
    accel_bias_walk: NotNegative = 3e-3
    """The bias's random walk (m/s²/√s)."""
