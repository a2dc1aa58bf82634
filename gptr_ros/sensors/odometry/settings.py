"""The settings of odometry from wheels or vision."""

from typing import Annotated

from pydantic import Field

from gptr_ros.rig.settings import Positive, Section, XyzRpy


class OdometrySettings(Section):
    topic: str = ""
    """Topics of odometry from wheels or vision, between commas. Empty takes one whose name says that it is such."""
    mount: XyzRpy = ()
    """Its child frame's x, y, z (m), roll, pitch, yaw (°), in the frame of lidar.mount. Empty takes TF's."""
    shift_noise: Positive = 0.04
    """σ of a step's shift, as a share of its size in metres and radians."""
    turn_noise: Positive = 0.03
    """σ of its turn, likewise."""
    time_offset: Annotated[float, Field(gt=-4e9, lt=4e9, repr=False)] = 0.0
    """Added to its stamps (s). Beside a LiDAR, up to 0.6 s are found from the turns."""
    scale: Annotated[float, Field(gt=0, lt=1e4, repr=False)] = 1.0
    """Its distances are multiplied by this. What error is left is estimated."""
