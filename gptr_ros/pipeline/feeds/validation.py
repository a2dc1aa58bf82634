"""Check the arrays that a program hands in, and say what is wrong with them in its own terms."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.messages.point_times import LONGEST_SCAN
from gptr_ros.messages.serialization import Topic
from gptr_ros.sensors.measurements import (
    NO_ANCHOR,
    Fixes,
    Frame,
    ImuSamples,
    OdometryPoses,
    Ranges,
    Scan,
)
from gptr_ros.sensors.uwb.stream import NO_TAG
from gptr_ros.trajectory.trajectory import as_nanoseconds

_ANY = -1  # in a shape


def topic(name: str, message_type: str) -> Topic:
    if not (isinstance(name, str) and name.strip("/")):
        raise InputError(f"name must be a word, such as 'front_lidar', not {name!r}.")
    return Topic("/" + name.strip("/"), message_type)


def times(times_ns: ArrayLike, count: int | None = None) -> Ints:
    """One a row. Given the `count` of rows, a single time serves for all."""
    array = _as_array("times_ns", times_ns)
    if array.ndim > 1:
        raise InputError(f"times_ns must have the shape (N,), not {array.shape}.")
    if array.size and array.dtype.kind == "u" and array.max() > np.iinfo(np.int64).max:
        raise InputError("times_ns does not fit int64. Give nanoseconds, since 1970 at the most.")
    checked = as_nanoseconds(array)
    return np.repeat(checked, count) if count is not None and array.ndim == 0 else checked


def numbers(name: str, values: ArrayLike, *shape: int, finite: bool = True) -> Floats:
    """A single row may come without its first axis."""
    array = _shaped(name, _as_array(name, values), shape)
    if array.size and array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold numbers, not {array.dtype}.")
    if finite and not (good := np.isfinite(array)).all():
        raise InputError(
            f"{name} is not finite in row {np.argwhere(~good)[0, 0]}. Leave such rows out."
        )
    return np.array(array, dtype=float, order="C")


def ids(name: str, values: ArrayLike, count: int) -> Ints:
    """One a row, or one for all."""
    array = _as_array(name, values)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0):
        raise InputError(
            f"{name} must be ids, which are integers from zero up, not {array.dtype} from {array.min()}."
        )
    return _shaped(name, np.repeat(array, count) if array.ndim == 0 else array, (count,)).astype(
        np.int64
    )


def imu_samples(times_ns: ArrayLike, gyro: ArrayLike, accel: ArrayLike) -> ImuSamples:
    stamps = _advancing(times(times_ns))
    return ImuSamples(
        stamps, numbers("gyro", gyro, len(stamps), 3), numbers("accel", accel, len(stamps), 3)
    )


def scan(times_ns: ArrayLike, points: ArrayLike, intensities: ArrayLike | None) -> Scan:
    xyz = numbers("points", points, _ANY, 3, finite=False)
    if len(stamps := times(times_ns, len(xyz))) != len(xyz):
        raise InputError(
            f"There are {len(xyz)} points and {len(stamps)} times. Give a time for each, or one for all."
        )
    if len(stamps) and (span := np.ptp(stamps) / NS_PER_S) > LONGEST_SCAN:
        raise InputError(
            f"These points span {span:.3g} s. Add one scan at a time, with times in nanoseconds."
        )
    if intensities is None:
        return Scan(stamps, xyz, np.zeros(len(xyz)))
    return Scan(stamps, xyz, numbers("intensities", intensities, len(xyz), finite=False))


def ranges(
    times_ns: ArrayLike,
    name: str,
    values: ArrayLike,
    anchors: ArrayLike,
    references: ArrayLike | None,
    tags: ArrayLike | None,
) -> Ranges:
    metres = numbers(name, values, _ANY, finite=False)
    count = len(metres)
    if len(stamps := times(times_ns, count)) != count:
        raise InputError(
            f"There are {count} {name} and {len(stamps)} times. Give a time for each, or one for all."
        )
    return Ranges(
        stamps,
        metres,
        ids("anchors", anchors, count),
        np.full(count, NO_ANCHOR) if references is None else ids("references", references, count),
        np.full(count, NO_TAG) if tags is None else ids("tags", tags, count),
    )


def fixes(
    times_ns: ArrayLike,
    latitude: ArrayLike,
    longitude: ArrayLike,
    altitude: ArrayLike,
    covariance: ArrayLike | None,
) -> Fixes:
    count, named = (
        len(stamps := _advancing(times(times_ns))),
        {"latitude": latitude, "longitude": longitude, "altitude": altitude},
    )
    places = np.column_stack(
        [numbers(name, values, count, finite=False) for name, values in named.items()]
    )
    if (np.abs(np.nan_to_num(places[:, :2])) > [90, 360]).any():
        raise InputError(
            "latitude and longitude must be degrees, within ±90 and ±360. Are they swapped?"
        )
    spreads = (
        np.zeros((1, 3, 3)) if covariance is None else numbers("covariance", covariance, _ANY, 3, 3)
    )
    if len(spreads) not in (1, count):
        raise InputError(
            f"There are {count} fixes and {len(spreads)} covariances. Give one for each, or one for all."
        )
    return Fixes(stamps, places, np.broadcast_to(spreads, (count, 3, 3)).copy())


def frame(time_ns: ArrayLike, image: ArrayLike) -> Frame:
    if len(stamps := times(time_ns)) != 1:
        raise InputError(f"An image has one time, not {len(stamps)}. Add one image at a time.")
    pixels = _as_array("image", image)
    if pixels.dtype not in (np.uint8, np.uint16):
        raise InputError(f"image must be uint8 or uint16, not {pixels.dtype}.")
    if pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4):
        pixels = pixels[..., :3].mean(axis=2).astype(pixels.dtype)
    return Frame(stamps, 0, _shaped("image", pixels, (_ANY, _ANY)).copy())


def odometry_poses(times_ns: ArrayLike, position: ArrayLike, quat_xyzw: ArrayLike) -> OdometryPoses:
    stamps = _advancing(times(times_ns))
    xyz, quats = (
        numbers("position", position, len(stamps), 3),
        numbers("quat_xyzw", quat_xyzw, len(stamps), 4),
    )
    if (np.abs(np.linalg.norm(quats, axis=1) - 1) > 0.1).any():
        raise InputError("quat_xyzw must hold unit quaternions.")
    return OdometryPoses(stamps, np.hstack([rigid.rotation_from_quat(quats), xyz[:, None]]))


def _advancing(stamps: Ints) -> Ints:
    """Integer milliseconds or microseconds would pass for a sensor of impossible speed."""
    if len(stamps) > 2 and np.ptp(stamps) * limits.MESSAGE_RATE < (len(stamps) - 1) * NS_PER_S:
        raise InputError(
            f"{len(stamps)} times lie within {np.ptp(stamps)} ns. Give times in nanoseconds."
        )
    return stamps


def _as_array(name: str, values: ArrayLike) -> NDArray[Any]:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: its rows differ in length.") from error


def _shaped(name: str, array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    rows = array[None] if array.ndim == len(shape) - 1 and shape[0] in (1, _ANY) else array
    if rows.ndim != len(shape) or any(
        want not in (_ANY, have) for want, have in zip(shape, rows.shape, strict=True)
    ):
        wanted = ", ".join("N" if size == _ANY else str(size) for size in shape)
        raise InputError(
            f"{name} must have the shape ({wanted}), a row a measurement, not {array.shape}."
        )
    return rows
