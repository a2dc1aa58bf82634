"""UWB messages: the Crazyflie's, sensor_msgs/Range, and any vendor's through settings."""

import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from gptr_ros.errors import MessageError
from gptr_ros.io import wire
from gptr_ros.sensors.measurements import NO_ANCHOR, Ranges
from gptr_ros.sensors.settings import UwbSettings

TDOA, TWR, RANGE = "cf_msgs/msg/Tdoa", "cf_msgs/msg/Twr", "sensor_msgs/msg/Range"
NO_TAG = -1

# By position, so that ROS 1's idA and ROS 2's ida read alike.
BODIES = {
    TDOA: np.dtype([("reference", "<i4"), ("anchor", "<i4"), ("value", "<f4")]),
    TWR: np.dtype([("anchor", "<i4"), ("value", "<f4")]),
}
DEFINITIONS = {
    TDOA: "std_msgs/Header header\nint32 idA\nint32 idB\nfloat32 data\n",
    TWR: "std_msgs/Header header\nint32 id\nfloat32 data\n",
}
_FRAME = re.compile(r"(?:tag_(\d{1,9})/)?[a-z_/]*(\d{1,9})(?:-[a-z_]*(\d{1,9}))?", re.IGNORECASE)


def is_ranging(topic: wire.Topic, settings: UwbSettings) -> bool:
    """Sonars send sensor_msgs/Range too, so there the topic's name must speak for it."""
    named = topic.name.lstrip("/") in [
        name.strip().lstrip("/") for name in settings.topic.split(",")
    ]
    return (
        named
        or topic.type in BODIES
        or (topic.type == RANGE and bool(re.search("uwb|tdoa|twr|rtls", topic.name, re.IGNORECASE)))
    )


def decode_ranges(raws: Sequence[bytes], topic: wire.Topic, settings: UwbSettings) -> Ranges:
    """Tags are as the message names them, or NO_TAG."""
    if topic.type in BODIES:
        stamps, bodies = wire.read_fixed(raws, topic.encoding, BODIES[topic.type], alignment=4)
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
        rows = [_standard(raw, topic.encoding) for raw in raws]
    else:
        rows = [row for raw in raws for row in _mapped(raw, topic, settings)]
    try:
        kinds = np.int64, float, np.int64, np.int64, np.int64
        return Ranges(*(np.array([row[i] for row in rows], kind) for i, kind in enumerate(kinds)))
    except (OverflowError, TypeError, ValueError) as error:
        raise MessageError(
            "its ids and distances are not numbers; check the uwb.*_field settings"
        ) from error


def encode_standard(ranges: Ranges, composer: wire.Composer) -> list[bytes]:
    """One sensor_msgs/Range each, in frames like anchor_3, anchor_4-anchor_3 or tag_1/anchor_3."""
    messages = []
    for stamp_ns, value, anchor, reference, tag in zip(
        *(column.tolist() for column in ranges), strict=True
    ):
        frame = (
            f"tag_{tag}/" * (tag != NO_TAG)
            + f"anchor_{anchor}"
            + f"-anchor_{reference}" * (reference != NO_ANCHOR)
        )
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


def encode_crazyflie(ranges: Ranges, kind: str, encoding: wire.Encoding) -> list[bytes]:
    bodies = np.zeros(len(ranges.values), BODIES[kind])
    bodies["anchor"], bodies["value"] = ranges.anchors, ranges.values
    if kind == TDOA:
        bodies["reference"] = ranges.references
    return wire.write_fixed(ranges.times_ns, "uwb", bodies, encoding, alignment=4)


def _standard(raw: bytes, encoding: wire.Encoding) -> tuple[Any, ...]:
    header = wire.read_header(raw, encoding)
    start, found = wire.aligned(header.end + 1, 4, encoding), _FRAME.fullmatch(header.frame)
    if not found or len(raw) < start + 16:
        raise MessageError(
            f"it is cut short, or its frame {header.frame!r} does not name an anchor, as anchor_3 would"
        )
    (value,) = struct.unpack_from("<f", raw, start + 12)
    return (
        header.stamp_ns,
        value,
        int(found[2]),
        int(found[3] or NO_ANCHOR),
        int(found[1] or NO_TAG),
    )


def _mapped(raw: bytes, topic: wire.Topic, settings: UwbSettings) -> list[tuple[Any, ...]]:
    if not settings.value_field:
        raise MessageError(
            f"{topic.type} is a vendor's type; name its fields in uwb.value_field and uwb.anchor_field"
        )
    message = wire.deserialize(raw, topic)
    if not hasattr(message, "header"):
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
        column(settings.anchor_field, range(len(values))),
        column(settings.reference_field, [NO_ANCHOR]),
        column(settings.tag_field, [NO_TAG]),
    )
    rows = zip(column(settings.valid_field, [1]), values, *ids, strict=True)
    try:
        return [
            (wire.stamp_of(message), value * settings.value_scale, *ids)
            for valid, value, *ids in rows
            if valid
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
