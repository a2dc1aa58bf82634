"""The settings of odometry from wheels or vision."""

from gptr_ros.sensors.settings import Positive, Section, XyzRpy


class OdometrySettings(Section):
    topic: str = ""
    """A topic of odometry from wheels or vision. Empty takes one whose name says that it is such."""
    mount: XyzRpy = ()
    """Its child frame's x, y, z (m), roll, pitch, yaw (°), in the frame of lidar.mount. Empty takes TF's."""
    shift_noise: Positive = 0.04
    """σ of a step's shift, as a share of its size in metres and radians."""
    turn_noise: Positive = 0.03
    """σ of its turn, likewise."""
