"""The settings of LiDARs."""

from typing import Annotated, Literal

from pydantic import Field, model_validator
from typing_extensions import Self

from gptr_ros.rig.settings import NotNegative, Positive, Section, XyzRpy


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
    """Prior maps to localize in, between commas: PCD, PLY, LAS, LAZ, meshes, runs' folders or map_server's YAML."""
    loop_closure: Annotated[bool, Field(repr=False)] = True
    """Close loops, unless a map, anchors, landmarks or GNSS fix the world. A node also needs node.loop_closure."""
    prior_voxels: Annotated[int, Field(ge=1000, le=50_000_000)] = 1_500_000
    """The most voxels that the prior map holds. A larger survey gets coarser ones."""
    time_field: str = ""
    """The field with each point's time. Empty finds it by name or infers the times; `none` takes scans as instants."""
    time_unit: Literal["auto", "s", "ms", "us", "ns"] = "auto"
    """That field's unit."""
    ray_order: Annotated[Literal["auto", "forward", "reversed"], Field(repr=False)] = "auto"
    """Whether a LaserScan's first ray was measured first. Auto is forward, unless the scans fit better reversed."""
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
