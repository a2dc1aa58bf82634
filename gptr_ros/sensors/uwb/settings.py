"""The settings of UWB."""

import math
from typing import Annotated, Literal

from pydantic import Field, model_validator
from typing_extensions import Self

from gptr_ros.rig.settings import NotNegative, Positive, Section, Triples

_BASELINE = 5  # σ of a measurement


class UwbSettings(Section):
    topic: str = ""
    """The UWB topics, between commas. Empty finds them by type; a vendor's own type must be named."""
    anchors: str = ""
    """The file of anchor positions: .npz, UTIL's survey text, CSV or YAML."""
    moved_anchors: Annotated[tuple[float, ...], Field(repr=False)] = ()
    """Id, x, y and z of each anchor that is not where that file says. A run finds one, or two that are swapped."""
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
    range_scale_sigma: Annotated[float, Field(ge=0, le=1, repr=False)] = 0.05
    """σ of the share by which two-way ranges read long, which is estimated beside an odometry. Zero holds it fixed."""
    anchor_tilt: NotNegative = 0.01
    """σ of the angle between the anchors' z axis and the vertical (rad)."""
    start_near: Annotated[Triples, Field(max_length=3)] = ()
    """A rough x, y, z of the start (m). Only anchors in one upright plane need it, to tell the side."""
    side: Annotated[Literal["auto", "below", "above", "level", "any"], Field(repr=False)] = "auto"
    """Where the tag stays if the anchors lie in one plane. `level` is in it, and `any` lets it cross."""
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
    time_offset: Annotated[float, Field(gt=-4e9, lt=4e9, repr=False)] = 0.0
    """Added to its stamps (s)."""

    @property
    def tags_show_heading(self) -> bool:
        """Only if they are further apart than multipath can move one against another."""
        places = [self.tags[i : i + 3] for i in range(0, len(self.tags), 3)]
        return any(math.dist(a, b) > _BASELINE * self.noise for a in places for b in places)

    @model_validator(mode="after")
    def _one_id_a_tag(self) -> Self:
        if self.tag_ids and len(self.tag_ids) != max(len(self.tags) // 3, 1):
            raise ValueError("uwb.tag_ids needs one id for each x, y, z in uwb.tags")
        if len(self.moved_anchors) % 4:
            raise ValueError("uwb.moved_anchors needs an id, x, y and z for each anchor")
        return self
