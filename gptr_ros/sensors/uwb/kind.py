"""UWB as a kind of sensor. All its topics feed one front end."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.errors import InputError
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Offer, names_in
from gptr_ros.rig.whole_rig import tag_place
from gptr_ros.sensors import validation
from gptr_ros.sensors.checks import Check
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import NO_ANCHOR, Ranges
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.uwb.anchors import require_anchors
from gptr_ros.sensors.uwb.checks import UwbCheck
from gptr_ros.sensors.uwb.front_end import UwbSensor
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.sensors.uwb.stream import NO_TAG, RANGE, TDOA, TWR, UwbStream, is_ranging
from gptr_ros.sensors.uwb.wrong_anchors import with_moves


class UwbKind(SensorKind):
    name = "uwb"
    settings = UwbSettings
    message_types = RANGE, TDOA, TWR
    locates = True

    def choose(self, offer: Offer) -> Sequence[Topic]:
        settings = offer.settings.uwb
        # A sonar's ranges have the same type, but their frames name no anchor.
        unknown = (t for t in offer.topics if t.type == RANGE and not is_ranging(t, settings))
        heard = offer.heard(unknown) if settings.anchors and not settings.topic else {}
        to_anchors = {topic for topic in heard if "anchor" in heard[topic].frame.lower()}
        found = sorted(
            offer.usable("uwb.topic", lambda t: t in to_anchors or is_ranging(t, settings))
        )
        offer.leave_out(found, "UWB needs the anchors' positions, from --anchors")
        return found if settings.anchors else []

    def streams(self, topics: Sequence[Topic], rig: Rig) -> list[Stream]:
        return [UwbStream(topic, rig.settings.uwb, tag_of(topic, rig)) for topic in topics]

    def arrays(
        self,
        times_ns: ArrayLike,
        anchors: ArrayLike,
        ranges: ArrayLike | None = None,
        references: ArrayLike | None = None,
        differences: ArrayLike | None = None,
        tags: ArrayLike | None = None,
    ) -> Ranges:
        name, values = ("ranges", ranges) if references is None else ("differences", differences)
        metres = validation.numbers(name, cast(ArrayLike, values), validation.ANY, finite=False)
        count = len(metres)
        if len(stamps := validation.times(times_ns, count)) != count:
            raise InputError(
                f"There are {count} {name} and {len(stamps)} times. Give a time for each, or one for all."
            )
        return Ranges(
            stamps,
            metres,
            validation.ids("anchors", anchors, count),
            np.full(count, NO_ANCHOR)
            if references is None
            else validation.ids("references", references, count),
            np.full(count, NO_TAG) if tags is None else validation.ids("tags", tags, count),
        )

    def preload(self, rig: Rig, is_needed: bool) -> None:
        if is_needed or rig.settings.uwb.anchors:
            require_anchors(rig.settings.uwb)

    def sensor(self, stream: Stream, context: Context) -> Sensor:
        if sibling := context.sibling("uwb"):
            return sibling
        settings = context.rig.settings.uwb
        anchors = with_moves(require_anchors(settings), settings.moved_anchors)
        if len(anchors.ids) < 4 and not any(
            cast(UwbStream, s).two_way for s in context.rig.of("uwb")
        ):
            raise InputError(
                f"TDoA among the 3 anchors in {settings.anchors} cannot fix a position. Use four or more."
            )
        return UwbSensor(stream.topic.sensor_name, settings, anchors, context.platform)

    def checks(self) -> list[Check]:
        return [UwbCheck()]


def tag_of(topic: Topic, rig: Rig) -> int:
    """With several tags and no ids, each topic is one tag's."""
    settings = rig.settings.uwb
    if rig.calibration.tag_numbers:
        return tag_place(topic, rig.calibration)
    if len(settings.tags) <= 3 or settings.tag_ids:
        return 0
    names = names_in(settings.topic)
    if topic.name.removeprefix("/") not in names:
        names = [other.name.removeprefix("/") for other in rig.selection.of("uwb")]
    if len(names) > len(settings.tags) // 3:
        raise InputError(
            f"uwb.tags places {len(settings.tags) // 3} tags, but there are {len(names)} UWB topics."
        )
    return names.index(topic.name.removeprefix("/"))


KIND = UwbKind()
