"""The settings of cameras."""

from typing import Annotated

from pydantic import Field

from gptr_ros.rig.settings import NotNegative, Section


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
    readout_sigma: Annotated[float, Field(ge=0, le=0.1, repr=False)] = 0.02
    """σ of that time, which is estimated online for each camera (s). Zero holds it."""
