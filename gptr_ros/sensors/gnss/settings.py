"""The settings of GNSS."""

from typing import Annotated

from pydantic import Field

from gptr_ros.rig.settings import Section, Triples


class GnssSettings(Section):
    topic: str = ""
    """The NavSatFix topics, between commas. `auto` takes one. So does empty, but others keep their world."""
    antenna: Annotated[Triples, Field(max_length=3)] = ()
    """The antenna's x, y, z in the body (m). Empty takes TF's, or else the origin."""
    datum: Annotated[Triples, Field(max_length=3)] = ()
    """The world's origin: latitude, longitude (°) and height above the ellipsoid (m). Empty is the first fix."""
    noise: Annotated[float, Field(gt=0)] = 2.5
    """The horizontal σ of a fix that states no covariance (m). The vertical one is twice that."""
    time_offset: Annotated[float, Field(gt=-4e9, lt=4e9, repr=False)] = 0.0
    """Added to its stamps (s)."""
