"""Point cloud messages, as structured arrays that view the message's own bytes."""

import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gptr_ros import limits
from gptr_ros.errors import MessageError
from gptr_ros.messages import serialization

POINT_CLOUD = "sensor_msgs/msg/PointCloud2"

POINT_CLOUD_DEFINITION = f"\n{'=' * 80}\nMSG: ".join([
    "std_msgs/Header header; uint32 height; uint32 width; PointField[] fields; bool is_bigendian; "
    "uint32 point_step; uint32 row_step; uint8[] data; bool is_dense",
    "sensor_msgs/PointField; string name; uint32 offset; uint8 datatype; uint32 count",
    "std_msgs/Header; builtin_interfaces/Time stamp; string frame_id",
    "builtin_interfaces/Time; int32 sec; uint32 nanosec",
]).replace("; ", "\n")  # fmt: skip

_DATATYPES = ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8")  # PointField's 1, 2, …
_LIVOX_POINT = [("offset_time", "<u4"), ("x", "<f4"), ("y", "<f4"), ("z", "<f4")]
_LIVOX_POINT += [("reflectivity", "u1"), ("tag", "u1"), ("line", "u1")]
LIVOX_POINT = np.dtype(_LIVOX_POINT)


class Cloud(NamedTuple):
    stamp_ns: int
    frame: str
    records: NDArray[np.void]
    rows: int = 1  # of an organized cloud


def is_cloud(message_type: str) -> bool:
    """Livox's CustomMsg goes by several package names."""
    return message_type == POINT_CLOUD or (
        message_type.endswith("/CustomMsg") and "livox" in message_type
    )


def decode_cloud(raw: bytes, topic: serialization.Topic) -> Cloud:
    if topic.type != POINT_CLOUD:
        return _decode_livox(raw, topic.encoding)
    message = serialization.deserialize(raw, topic)
    order = ">" if message.is_bigendian else "<"
    fields = {f.name: f for f in message.fields if f.name and 1 <= f.datatype <= len(_DATATYPES)}
    formats = [
        (order + _DATATYPES[f.datatype - 1], (f.count,) if f.count > 1 else ())
        for f in fields.values()
    ]
    height, width, step = message.height, message.width, message.point_step
    row_step = max(message.row_step, width * step)
    if height * width == 0:
        return Cloud(
            serialization.stamp_of(message), message.header.frame_id, np.zeros(0, LIVOX_POINT)
        )
    if height * width > limits.CLOUD_POINTS:
        raise MessageError(
            f"it claims {height * width} points, and the most is {limits.CLOUD_POINTS}"
        )
    if not {"x", "y", "z"} <= {name for name, field in fields.items() if field.count <= 1}:
        raise MessageError(
            f"the cloud has no x, y and z fields, only {', '.join(fields) or 'none'}"
        )
    try:
        offsets = [f.offset for f in fields.values()]
        layout = np.dtype(
            {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": step}
        )
        records = np.ndarray((height, width), layout, message.data, strides=(row_step, step))
    except (OverflowError, TypeError, ValueError) as error:
        raise MessageError(
            f"{height}×{width} points of {step} bytes, with these fields, do not fit {len(message.data)} bytes of data"
        ) from error
    return Cloud(
        serialization.stamp_of(message),
        message.header.frame_id.lstrip("/"),
        records.reshape(-1),
        height,
    )


def encode_cloud(cloud: Cloud, composer: serialization.Composer) -> bytes:
    """A PointCloud2 with every field that the message type can hold."""
    records = np.ascontiguousarray(cloud.records)
    fields = [
        composer.make(
            "sensor_msgs/PointField",
            name,
            offset,
            _DATATYPES.index(kind.base.str[1:]) + 1,
            kind.itemsize // kind.base.itemsize,
        )
        for name, (kind, offset, *_) in (records.dtype.fields or {}).items()
        if kind.base.str[1:] in _DATATYPES
    ]
    header = composer.header(cloud.stamp_ns, cloud.frame)
    big_endian = records.dtype["x"].str[0] == ">"
    data = np.frombuffer(records.tobytes(), np.uint8)
    shape = 1, len(records), fields, big_endian, records.itemsize, records.nbytes
    return composer.serialize(composer.make("sensor_msgs/PointCloud2", header, *shape, data, False))


def _decode_livox(raw: bytes, encoding: serialization.Encoding) -> Cloud:
    """After the header: timebase, point_num, four bytes of id and reserve, and the points."""
    header = serialization.read_header(raw, encoding)
    start, stride = serialization.aligned(header.end, 8, encoding), 20 if encoding == "cdr" else 19
    try:
        (count,) = struct.unpack_from("<I", raw, start + 16)
        records = np.ndarray(count, LIVOX_POINT, raw, offset=start + 20, strides=stride)
    except (struct.error, TypeError, ValueError) as error:
        raise MessageError("the Livox message is shorter than its points") from error
    return Cloud(header.stamp_ns, header.frame, records)


def encode_livox(cloud: Cloud, composer: serialization.Composer) -> bytes:
    """A CustomMsg, from records of `LIVOX_POINT`."""
    header = composer.serialize(composer.header(cloud.stamp_ns, cloud.frame))
    header = header.ljust(serialization.aligned(len(header), 8, composer.encoding), b"\0")
    count = len(cloud.records)
    points = cloud.records.astype(
        np.dtype(_LIVOX_POINT, align=composer.encoding == "cdr")
    ).tobytes()
    padding = 1 if count and composer.encoding == "cdr" else 0  # the last point has none
    return (
        header
        + struct.pack("<QI4xI", cloud.stamp_ns, count, count)
        + points[: len(points) - padding]
    )
