"""How a recorded topic can be published in ROS 2: as it is, converted, or as a standard type."""

from collections.abc import Callable
from typing import NamedTuple

from gptr_ros.errors import MessageError
from gptr_ros.messages import serialization
from gptr_ros.messages.clouds import POINT_CLOUD, decode_cloud, encode_cloud, is_cloud
from gptr_ros.messages.features import FEATURES
from gptr_ros.messages.images import is_image
from gptr_ros.messages.types import IMU, NAV_SAT_FIX
from gptr_ros.sensors.lidar.streams.laser import LASER_SCAN
from gptr_ros.sensors.measurements import Ranges
from gptr_ros.sensors.uwb import stream as ranging
from gptr_ros.sensors.uwb.settings import UwbSettings


class Relay(NamedTuple):
    type: str
    convert: Callable[[bytes], list[bytes]]
    is_sensor: bool


def relay_for(
    topic: serialization.Topic, installed: Callable[[str], bool], uwb: UwbSettings
) -> Relay | None:
    is_ranging, composer = ranging.is_ranging(topic, uwb), serialization.Composer("cdr")
    is_sensor = (
        is_cloud(topic.type)
        or topic.type in (IMU, FEATURES, LASER_SCAN, NAV_SAT_FIX)
        or is_ranging
        or is_image(topic)
    )

    def as_ranges(raw: bytes) -> Ranges:
        return ranging.decode_ranges([raw], topic, uwb)

    if topic.encoding == "cdr" and installed(topic.type):
        return Relay(topic.type, lambda raw: [raw], is_sensor)
    if topic.type in ranging.BODIES and installed(topic.type):
        return Relay(
            topic.type,
            lambda raw: ranging.encode_crazyflie(as_ranges(raw), topic.type, "cdr"),
            True,
        )
    if is_ranging:
        return Relay(
            ranging.RANGE, lambda raw: ranging.encode_standard(as_ranges(raw), composer), True
        )
    if is_cloud(topic.type) and topic.type != POINT_CLOUD:
        return Relay(
            POINT_CLOUD, lambda raw: [encode_cloud(decode_cloud(raw, topic), composer)], True
        )
    if installed(topic.type) and _same_in_both(topic.type):
        return Relay(topic.type, lambda raw: [_to_cdr(raw, topic.type)], is_sensor)
    return None


def _same_in_both(kind: str) -> bool:
    """Whether a standard type has the same fields in ROS 1 and 2, but for their case and Header.seq."""
    old, new = (
        serialization.typestore(encoding).fielddefs.get(kind) for encoding in ("ros1", "cdr")
    )
    return bool(
        old and new and [layout for _, layout in old[1]] == [layout for _, layout in new[1]]
    )


def _to_cdr(raw: bytes, kind: str) -> bytes:
    try:
        return bytes(serialization.typestore("cdr").ros1_to_cdr(raw, kind))
    except Exception as error:  # generated code fails in as many ways as bytes can be wrong
        raise MessageError(f"the bytes are not a {kind} ({error})") from error
