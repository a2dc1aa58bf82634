"""Each sensor's settings. Descriptions become ROS parameter descriptions and the reference page."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _six_or_none(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) not in (0, 6):
        raise ValueError("give six numbers: x, y, z in metres and roll, pitch, yaw in degrees")
    return values


def _triples(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) % 3:
        raise ValueError("give x, y and z in metres")
    return values


Triples = Annotated[tuple[float, ...], AfterValidator(_triples)]
XyzRpy = Annotated[tuple[float, ...], AfterValidator(_six_or_none)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]


class LidarSettings(Section):
    topic: str = ""
    """The cloud topics, between commas, with the first LiDAR first. Empty finds them by type."""
    mount: XyzRpy = ()
    """The first LiDAR's x, y, z (m), roll, pitch, yaw (°) in the IMU's frame. Empty takes TF's, or estimates it."""
    refine_mount: bool = False
    """Estimate the mount even where a setting or TF gives it, starting from that."""
    range_noise: Positive = 0.02
    """σ of a range (m)."""
    range_offset_sigma: NotNegative = 0.03
    """σ of an offset in all ranges (m), which is estimated in a prior map. Zero holds it at zero."""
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
    map: str = ""
    """A prior map to localize in: PCD, PLY, LAS, LAZ or a mesh, in metres, with z up."""
    prior_voxels: Annotated[int, Field(ge=1000, le=50_000_000)] = 1_500_000
    """The most voxels that the prior map holds. A larger survey gets coarser ones."""
    time_field: str = ""
    """The field with each point's time. Empty finds it by name or infers the times; `none` takes scans as instants."""
    time_unit: Literal["auto", "s", "ms", "us", "ns"] = "auto"
    """That field's unit."""
    time_offset: Annotated[float, Field(gt=-4e9, lt=4e9)] = 0.0
    """Added to every point's time (s). Use −0.1 where a 10 Hz cloud is stamped at its end but counts from its start."""


class ActuatorSettings(Section):
    joint: str = ""
    """The name in JointState of the joint that turns a 2D LiDAR. Empty finds it."""
    axis: Annotated[tuple[float, ...], Field(min_length=3, max_length=3)] = (1.0, 0.0, 0.0)
    """That joint's axis, in the LiDAR's frame at angle zero. Angles from TF need none."""
    laser: XyzRpy = ()
    """The laser's x, y, z (m), roll, pitch, yaw (°) on the joint's turning side, if it is not on the axis."""
    method: Literal["gp", "continuous-icp", "gicp"] = "gp"
    """The Gaussian process, or the open-loop SLAM of Alismail et al. with their ICP or with Open3D's rigid one."""

    @model_validator(mode="after")
    def _has_an_axis(self) -> Self:
        if not any(self.axis):
            raise ValueError("actuator.axis cannot be zero")
        return self


class OdometrySettings(Section):
    topic: str = ""
    """A topic of odometry from wheels or vision. Empty takes one whose name says that it is such."""
    mount: XyzRpy = ()
    """Its child frame's x, y, z (m), roll, pitch, yaw (°), in the frame of lidar.mount. Empty takes TF's."""
    shift_noise: Positive = 0.04
    """σ of a step's shift, as a share of its size in metres and radians."""
    turn_noise: Positive = 0.03
    """σ of its turn, likewise."""


class ImuSettings(Section):
    topic: str = ""
    """The IMU topic. Empty finds it by type."""
    accel_unit: Literal["auto", "m/s2", "g"] = "auto"
    """The accelerometer's unit."""
    gyro_unit: Literal["auto", "rad/s", "deg/s"] = "auto"
    """The gyroscope's unit. Auto is rad/s, unless its size, a LiDAR or a Crazyflie's messages show deg/s."""
    time_offset: Annotated[float, Field(gt=-4e9, lt=4e9)] = 0.0
    """Added to the IMU's stamps (s)."""
    time_offset_sigma: Annotated[float, Field(ge=0, le=0.1)] = 0.02
    """σ of the offset that is then left against a LiDAR, which is estimated online (s). Zero holds it."""
    gyro_noise: NotNegative = 0.0
    """The least noise density (rad/s/√Hz). Zero is the calibration's, else 0.0002, or 0.002 with UWB alone."""
    accel_noise: NotNegative = 0.0
    """The least noise density (m/s²/√Hz). Zero is the calibration's, else 0.002, or 0.02 with UWB alone."""
    gyro_bias: Positive = 0.02
    """σ of the bias at the start (rad/s)."""
    accel_bias: Positive = 0.2
    """σ of the bias at the start (m/s²)."""
    gyro_bias_walk: NotNegative = 2e-4
    """The bias's random walk (rad/s/√s)."""
    accel_bias_walk: NotNegative = 3e-3
    """The bias's random walk (m/s²/√s)."""


class CameraSettings(Section):
    topic: str = ""
    """The image topics, between commas, in the calibration's order. Empty finds them by type."""
    feature_topic: str = ""
    """The topics of feature tracks, likewise. Where there are some, they are used in place of images."""
    landmarks: str = ""
    """A table of id, x, y, z (m): features of known place."""
    target: str = ""
    """An AprilGrid or a checkerboard to find in the images, in Kalibr's YAML or Basalt's JSON."""
    noise: NotNegative = 0.0
    """σ of a feature (px). Zero measures it."""
    most_landmarks: Annotated[int, Field(ge=10, le=400)] = 70
    """How many tracks are estimated at a time. Time grows with the square of this."""
    most_tracks: Annotated[int, Field(ge=10, le=2000)] = 120
    """How many features the tracker follows in each camera."""
    refine: bool = False
    """Estimate each camera's mount and time offset online. They may start 2 cm, 2° and 20 ms off."""
    readout: Annotated[float, Field(ge=-0.2, le=0.2)] = 0.0
    """The time that a rolling shutter takes from the top row to the bottom (s). Stamps are the middle row's."""


class UwbSettings(Section):
    topic: str = ""
    """The UWB topics, between commas. Empty finds them by type; a vendor's own type must be named."""
    anchors: str = ""
    """The file of anchor positions: .npz, UTIL's survey text, CSV or YAML."""
    tags: Triples = ()
    """Each tag's x, y, z in the body (m), in the order of uwb.tag_ids or else of the topics. Empty is the origin."""
    tag_ids: tuple[int, ...] = ()
    """The ids by which messages name the tags, where one topic carries several."""
    noise: Positive = 0.1
    """The least σ of one measurement (m). Disagreement among the measurements raises it."""
    range_offset: float = 0.0
    """What antenna delay adds to every two-way range (m), to start from."""
    range_offset_sigma: NotNegative = 0.3
    """σ of that (m). Zero holds it fixed."""
    anchor_tilt: NotNegative = 0.01
    """σ of the angle between the anchors' z axis and the vertical (rad)."""
    start_near: Annotated[Triples, Field(max_length=3)] = ()
    """A rough x, y, z of the start (m). Only anchors that lie in one plane need it, to tell the side."""
    value_field: str = ""
    """For a vendor's message: the dotted path to the distance, such as ranges.range. It may pass through an array."""
    anchor_field: str = ""
    """The path to the anchor's id. Empty numbers an array's entries from 0."""
    reference_field: str = ""
    """For TDoA: the path to the id of the anchor whose distance is subtracted."""
    tag_field: str = ""
    """The path to the tag's id."""
    valid_field: str = ""
    """The path to a flag that is zero where an entry is to be skipped."""
    value_scale: float = 1.0
    """Metres in one unit of the distance."""

    @model_validator(mode="after")
    def _one_id_a_tag(self) -> Self:
        if self.tag_ids and len(self.tag_ids) != max(len(self.tags) // 3, 1):
            raise ValueError("uwb.tag_ids needs one id for each x, y, z in uwb.tags")
        return self
