"""The settings of GNSS."""

from typing import Annotated

from pydantic import AfterValidator, Field

from gptr_ros.rig.settings import Section, Triples


def _on_earth(place: tuple[float, ...]) -> tuple[float, ...]:
    if place and not (abs(place[0]) <= 90 and -180 <= place[1] <= 360 and abs(place[2]) < 1e5):
        raise ValueError(
            "give a latitude within ±90°, a longitude within ±180°, and a height in metres"
        )
    return place


class GnssSettings(Section):
    topic: str = ""
    """The NavSatFix topics, between commas. `auto` takes one. So does empty, but others keep their world."""
    antenna: Annotated[Triples, Field(max_length=3)] = ()
    """The antenna's x, y, z in the body (m). Empty takes TF's, or else the origin."""
    datum: Annotated[Triples, Field(max_length=3), AfterValidator(_on_earth)] = ()
    """The world's origin: latitude, longitude (°) and height above the ellipsoid (m). Empty is the first fix."""
    noise: Annotated[float, Field(gt=0)] = 2.5
    """The horizontal σ of a fix that states no covariance (m). The vertical one is twice that."""
    time_offset: Annotated[float, Field(gt=-4e9, lt=4e9, repr=False)] = 0.0
    """Added to its stamps (s)."""
