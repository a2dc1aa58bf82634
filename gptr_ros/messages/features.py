"""Feature tracks as sensor_msgs/PointCloud, in the layouts of VINS-Mono and VINS-Fusion.

Points are rays with z = 1, and channels are known by their place. Mono's five are id × cameras + camera,
u, v and the two velocities. Fusion's six or nine are id, camera, u, v, the velocities and a true position.
"""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import MessageError
from gptr_ros.messages import serialization

FEATURES = "sensor_msgs/msg/PointCloud"
_NAMES = "id", "camera", "u", "v", "velocity_x", "velocity_y"


class Tracks(NamedTuple):
    stamp_ns: int
    ids: Ints
    cameras: Ints | None  # in Mono's layout, they are part of the ids
    pixels: Floats
    rays: Floats


def decode_tracks(raw: bytes, encoding: serialization.Encoding) -> Tracks:
    fields = serialization.Cursor(raw, encoding)
    rays = fields.take("<f4", 3 * fields.count()).reshape(-1, 3)
    count = fields.count()
    channels = []
    if len(rays) and count not in (5, 6, 9):
        raise MessageError(
            f"it has {count} channels, where VINS-Mono's tracks have 5 and VINS-Fusion's 6 or 9"
        )
    for _ in range(4 if len(rays) else 0):
        fields.text()
        channels.append(fields.array("<f4"))
    if any(len(channel) != len(rays) for channel in channels):
        raise MessageError("its channels are not as long as its points")
    values = np.array(channels, dtype=float).reshape(4, -1)
    valid = (np.abs(values) < 2.0**53).all(axis=0)
    ids, second, third, fourth = values.compress(valid, axis=1)
    cameras, pixels = (
        (None, (second, third)) if count == 5 else (second.astype(np.int64), (third, fourth))
    )
    return Tracks(
        fields.header.stamp_ns,
        ids.astype(np.int64),
        cameras,
        np.column_stack(pixels),
        rays[valid].astype(float),
    )


def encode_tracks(tracks: Tracks, velocities: Floats | None = None) -> bytes:
    """In Fusion's layout if the cameras are given, and in CDR."""
    rates = np.zeros_like(tracks.pixels) if velocities is None else velocities
    columns = zip(_NAMES, (tracks.ids, tracks.cameras, *tracks.pixels.T, *rates.T), strict=True)
    channels, count = [], len(tracks.ids)
    for name, column in columns:
        if column is not None:
            channels += [
                serialization.counted(name.encode() + b"\0"),
                serialization.counted(column.astype("<f4").tobytes(), count),
            ]
    points = serialization.counted(tracks.rays.astype("<f4").tobytes(), count)
    return serialization.cdr_fields(
        tracks.stamp_ns,
        "world",
        [points, serialization.counted(b"", len(channels) // 2), *channels],
    )


def interleaves_two_cameras(ids: Ints, pixels: Floats) -> bool:
    """Whether Mono's ids 2k and 2k + 1 are one point: they are then nearer each other than 2k + 1 and 2k + 2."""
    order = np.argsort(ids)
    ids, gaps = ids[order], np.linalg.norm(np.diff(pixels[order], axis=0), axis=1)
    paired = (np.diff(ids) == 1) & (ids[:-1] % 2 == 0)
    return bool(
        3 < paired.sum() < len(gaps) and np.median(gaps[paired]) < 0.5 * np.median(gaps[~paired])
    )
