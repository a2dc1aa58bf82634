"""What every section of settings is made of. Fields' docstrings become ROS descriptions and the reference page."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


class Section(BaseModel):
    model_config = ConfigDict(
        defer_build=True,
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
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


class SensorSettings(Section):
    """What a kind's section has, unless it defines its own."""

    topic: str = ""
    """The topics, between commas. None is used unless it is named here."""
    mount: XyzRpy = ()
    """The sensor's x, y, z (m), roll, pitch, yaw (°) in the body. Empty takes TF's, or else the body's own pose."""
    time_offset: Annotated[float, Field(gt=-4e9, lt=4e9)] = 0.0
    """Added to its stamps (s)."""


class InFrameSettings(SensorSettings):
    frame: str = ""
    """The frame that it measures in; `site` is that of anchors, a map or gnss.datum. Empty is its messages'."""
