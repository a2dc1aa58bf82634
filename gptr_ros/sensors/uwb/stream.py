"""UWB messages: the Crazyflie's, sensor_msgs/Range, and any vendor's through settings."""

import re
import struct
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from gptr_ros.errors import MessageError
from gptr_ros.messages import serialization
from gptr_ros.messages.stream import Measurements, Stream, runs, shifted
from gptr_ros.sensors.measurements import NO_ANCHOR, Ranges
from gptr_ros.sensors.uwb.anchors import anchor_id, id_by_letters, lettered_ids
from gptr_ros.sensors.uwb.settings import UwbSettings

TDOA, TWR, RANGE = "cf_msgs/msg/Tdoa", "cf_msgs/msg/Twr", "sensor_msgs/msg/Range"
NO_TAG = -1
_ABSURD_RANGE = 1e4  # metres, beyond any radio's reach

# By position, so that ROS 1's idA and ROS 2's ida read alike.
BODIES = {
    TDOA: np.dtype([("reference", "<i4"), ("anchor", "<i4"), ("value", "<f4")]),
    TWR: np.dtype([("anchor", "<i4"), ("value", "<f4")]),
}
DEFINITIONS = {
    TDOA: "std_msgs/Header header\nint32 idA\nint32 idB\nfloat32 data\n",
    TWR: "std_msgs/Header header\nint32 id\nfloat32 data\n",
}
# Nooploop's LinkTrack. A node frame lists every radio in reach, with its role.
_NODES = {"value_field": "nodes.dis", "anchor_field": "nodes.id"}
_LINKTRACK = {
    "LinktrackTagframe0": {"value_field": "dis_arr"},
    "LinktrackNodeframe2": _NODES,
    "LinktrackNodeframe3": _NODES,
}
_TAG_ROLE = 2
_FRAME = re.compile(r"(?:tag_(\d{1,9})/)?[a-z_/]*(\d{1,9})(?:-[a-z_]*(\d{1,9}))?", re.IGNORECASE)
_NAMED_FRAME = re.compile(
    r"(?:tag_(\d{1,9})/)?([a-z\d][\w /:-]*?)(?:-(anchor_\w+))?", re.IGNORECASE
)


def is_ranging(topic: serialization.Topic, settings: UwbSettings) -> bool:
    """Sonars send sensor_msgs/Range too, so there the topic's name must speak for it."""
    named = topic.name.lstrip("/") in [
        name.strip().lstrip("/") for name in settings.topic.split(",")
    ]
    return (
        named
        or topic.type in BODIES
        or _type_name(topic) in _LINKTRACK
        or (topic.type == RANGE and bool(re.search("uwb|tdoa|twr|rtls", topic.name, re.IGNORECASE)))
    )


def decode_ranges(
    raws: Sequence[bytes],
    topic: serialization.Topic,
    settings: UwbSettings,
    lettered: Collection[int] = (),
) -> Ranges:
    """Tags are as the message names them, or NO_TAG. `lettered` are the anchors that go by their letters."""
    if topic.type in BODIES:
        stamps, bodies = serialization.read_fixed(
            raws, topic.encoding, BODIES[topic.type], alignment=4
        )
        references = (
            bodies["reference"].astype(np.int64)
            if topic.type == TDOA
            else np.full(len(raws), NO_ANCHOR)
        )
        return Ranges(
            stamps,
            bodies["value"].astype(float),
            bodies["anchor"].astype(np.int64),
            references,
            np.full(len(raws), NO_TAG),
        )
    if topic.type == RANGE:
        rows = [_standard(raw, topic.encoding, lettered) for raw in raws]
    else:
        if not settings.value_field:
            settings = settings.model_copy(update=_LINKTRACK.get(_type_name(topic)))
        rows = [row for raw in raws for row in _mapped(raw, topic, settings, lettered)]
    try:
        kinds = np.int64, float, np.int64, np.int64, np.int64
        return Ranges(*(np.array([row[i] for row in rows], kind) for i, kind in enumerate(kinds)))
    except (OverflowError, TypeError, ValueError) as error:
        raise MessageError(
            "its ids and distances are not numbers; check the uwb.*_field settings"
        ) from error


def encode_standard(ranges: Ranges, composer: serialization.Composer) -> list[bytes]:
    """One sensor_msgs/Range each, in frames like anchor_3, anchor_4-anchor_3 or tag_1/anchor_3."""
    messages = []
    for stamp_ns, value, anchor, reference, tag in zip(
        *(column.tolist() for column in ranges), strict=True
    ):
        frame = f"anchor_{anchor}" if tag == NO_TAG else f"tag_{tag}/anchor_{anchor}"
        if reference != NO_ANCHOR:
            frame += f"-anchor_{reference}"
        radio, lowest = 1, 0.0 if reference == NO_ANCHOR else -np.inf
        messages.append(
            composer.serialize(
                composer.make(
                    "sensor_msgs/Range",
                    composer.header(stamp_ns, frame),
                    radio,
                    2 * np.pi,
                    lowest,
                    np.inf,
                    value,
                    0.0,
                )
            )
        )
    return messages


def encode_crazyflie(ranges: Ranges, kind: str, encoding: serialization.Encoding) -> list[bytes]:
    bodies = np.zeros(len(ranges.values), BODIES[kind])
    bodies["anchor"], bodies["value"] = ranges.anchors, ranges.values
    if kind == TDOA:
        bodies["reference"] = ranges.references
    return serialization.write_fixed(ranges.times_ns, "uwb", bodies, encoding, alignment=4)


def _as_id(name: Any, lettered: Collection[int]) -> Any:
    if lettered and (own := id_by_letters(str(name))) in lettered:
        return own
    try:
        return anchor_id(name) if isinstance(name, str) else name
    except ValueError as error:
        raise MessageError(f"{name!r} does not name an anchor") from error


def _type_name(topic: serialization.Topic) -> str:
    return topic.type.rpartition("/")[2]


def _standard(
    raw: bytes, encoding: serialization.Encoding, lettered: Collection[int]
) -> tuple[Any, ...]:
    header = serialization.read_header(raw, encoding)
    start = serialization.aligned(header.end + 1, 4, encoding)
    found = (_NAMED_FRAME if lettered else _FRAME).fullmatch(header.frame)
    if not found or len(raw) < start + 16:
        raise MessageError(
            f"it is cut short, or its frame {header.frame!r} does not name an anchor, as anchor_3 would"
        )
    (value,) = struct.unpack_from("<f", raw, start + 12)
    return (
        header.stamp_ns,
        value,
        _as_id(found[2], lettered),
        _as_id(found[3] or NO_ANCHOR, lettered),
        int(found[1] or NO_TAG),
    )


def _mapped(
    raw: bytes, topic: serialization.Topic, settings: UwbSettings, lettered: Collection[int]
) -> list[tuple[Any, ...]]:
    if not settings.value_field:
        raise MessageError(
            f"{topic.type} is a vendor's type; name its fields in uwb.value_field and uwb.anchor_field"
        )
    message = serialization.deserialize(raw, topic)
    if isinstance(raw, serialization.Headerless):
        stamp_ns = raw.arrival_ns
    elif hasattr(message, "header"):
        stamp_ns = serialization.stamp_of(message)
    else:
        raise MessageError(f"{topic.type} has no header, so its measurements have no time")
    values = _follow(message, settings.value_field)

    def column(path: str, default: Sequence[int]) -> Sequence[Any]:
        found = _follow(message, path) if path else default
        if len(found) not in (1, len(values)):
            raise MessageError(
                f"{path} has {len(found)} entries, and {settings.value_field} has {len(values)}"
            )
        return found if len(found) == len(values) else [found[0]] * len(values)

    ids = (
        [_as_id(name, lettered) for name in column(settings.anchor_field, range(len(values)))],
        [_as_id(name, lettered) for name in column(settings.reference_field, [NO_ANCHOR])],
        column(settings.tag_field, [NO_TAG]),
    )
    flags = column(settings.valid_field, [1])
    if _LINKTRACK.get(_type_name(topic)) is _NODES and not settings.valid_field:
        flags = [role != _TAG_ROLE for role in column("nodes.role", [])]
    rows = zip(flags, values, *ids, strict=True)
    try:
        return [
            (stamp_ns, value * settings.value_scale, *ids) for valid, value, *ids in rows if valid
        ]
    except TypeError as error:
        raise MessageError(
            f"{settings.value_field} is not a number; check uwb.value_field"
        ) from error


def _follow(message: Any, path: str) -> list[Any]:
    """The values at a dotted path, through any arrays on the way."""
    items = [message]
    for name in path.replace("[]", "").split("."):
        if items and not hasattr(items[0], name):
            fields = getattr(items[0], "get_fields_and_field_types", None)
            names = fields() if fields else getattr(items[0], "__dataclass_fields__", ())
            present = ", ".join(n for n in names if n[0] != "_") or "a value"
            raise MessageError(f"there is no field {name!r} on the path {path}, only {present}")
        found = [getattr(item, name) for item in items]
        items = [
            part
            for item in found
            for part in (item if hasattr(item, "__len__") and not isinstance(item, str) else [item])
        ]
    return items


class UwbStream(Stream):
    batch = 1000
    may_share_stamps = True

    def __init__(self, topic: serialization.Topic, settings: UwbSettings, tag: int) -> None:
        """`tag` is the place in uwb.tags of the tag that this topic speaks for, unless its messages name one."""
        super().__init__(topic)
        self._settings, self._tag = settings, tag
        self._lettered = lettered_ids(settings)
        self.two_way, self.time_offset = False, settings.time_offset

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        return self._prepared(decode_ranges(raws, self.topic, self._settings, self._lettered))

    def _prepared(self, ranges: Ranges) -> list[Measurements]:
        ranges, tags = shifted(ranges, self.time_offset), np.full(len(ranges.tags), self._tag)
        if self._settings.tag_ids and (ranges.tags != NO_TAG).all():
            matches = ranges.tags[:, None] == self._settings.tag_ids
            tags = np.where(matches.any(axis=1), matches.argmax(axis=1), NO_TAG)
        two_way, values = ranges.references == NO_ANCHOR, ranges.values
        # Drivers report a failed ranging as zero, NaN or infinity.
        valid = (
            (np.abs(values) < _ABSURD_RANGE)
            & ((values > 0) | ~two_way)
            & (ranges.anchors != ranges.references)
        )
        self.counts.update(
            invalid=int(np.count_nonzero(~valid)), other_tags=int(np.count_nonzero(tags == NO_TAG))
        )
        self.two_way |= bool(two_way.any())
        kept = valid & (tags != NO_TAG)
        return (
            runs(Ranges(*(column[kept] for column in ranges._replace(tags=tags))))
            if kept.any()
            else []
        )
