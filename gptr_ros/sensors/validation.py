"""Check the arrays that a program hands in, and say what is wrong with them in its own terms."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Measurements
from gptr_ros.sensors.measurements import LEFT_OUT, Readings
from gptr_ros.trajectory.trajectory import as_nanoseconds

ANY = -1  # in a shape
_ROUNDED = 1e-3  # by which a correlation that was written with few digits may exceed one
# Microseconds that are taken for nanoseconds turn 10 Hz into 10 kHz, and 1 Hz into 1 kHz.
_FASTEST = 9000.0  # Hz; the fastest IMUs give 8 kHz
_FAST = 500.0  # Hz; but for an IMU's, a sensor that is faster is believed only if it keeps that up
_KEPT_UP = 1.0, 10.0  # seconds: for any stamps, and for those that are a date in microseconds
_UNITS = {"microseconds": 10**3, "milliseconds": 10**6, "seconds": NS_PER_S}  # in nanoseconds
_DATES_NS = 10**18, 4 * 10**18  # from 2001 to 2096
_USUAL_PERIOD_NS, _LONGEST_PERIOD_NS = NS_PER_S // 20, 10 * NS_PER_S


def topic(name: str, message_type: str) -> Topic:
    if not (isinstance(name, str) and name.strip("/")):
        raise InputError(f"name must be a word, such as 'front_lidar', not {name!r}.")
    return Topic("/" + name.strip("/"), message_type)


def times(times_ns: ArrayLike, count: int | None = None) -> Ints:
    """One a row. Given the `count` of rows, a single time serves for all."""
    array = as_array("times_ns", times_ns)
    if array.ndim > 1:
        raise InputError(f"times_ns must have the shape (N,), not {array.shape}.")
    if array.size and array.dtype.kind == "u" and array.max() > np.iinfo(np.int64).max:
        raise InputError("times_ns does not fit int64. Give nanoseconds, since 1970 at the most.")
    checked = as_nanoseconds(array)
    return np.repeat(checked, count) if count is not None and array.ndim == 0 else checked


def numbers(name: str, values: ArrayLike, *shape: int, finite: bool = True) -> Floats:
    """A single row may come without its first axis."""
    array = shaped(name, as_array(name, values), shape)
    if array.size and array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold numbers, not {array.dtype}.")
    if finite and not (good := np.isfinite(array)).all():
        raise InputError(
            f"{name} is not finite in row {np.argwhere(~good)[0, 0]}. Leave such rows out."
        )
    return np.array(array, dtype=float, order="C")


def ids(name: str, values: ArrayLike, count: int) -> Ints:
    """One a row, or one for all."""
    array = as_array(name, values)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0):
        raise InputError(
            f"{name} must be ids, which are integers from zero up, not {array.dtype} from {array.min()}."
        )
    return shaped(name, np.repeat(array, count) if array.ndim == 0 else array, (count,)).astype(
        np.int64
    )


def advancing(stamps: Ints) -> Ints:
    """Integer milliseconds or microseconds would pass for a sensor of impossible speed."""
    if len(stamps) > 2 and np.ptp(stamps) * limits.MESSAGE_RATE < (len(stamps) - 1) * NS_PER_S:
        remedy = _unit_remedy(int(stamps.min()), int(np.ptp(stamps)), len(np.unique(stamps)))
        raise InputError(f"{len(stamps)} times lie within {np.ptp(stamps)} ns. {remedy}")
    return stamps


def require_nanoseconds(name: str, first: int, span: int, count: int, is_strict: bool) -> None:
    """As `advancing`, for the stamps of all a sensor's calls, of which `count` differ.

    If it `is_strict`, a sensor that was fast for only a moment is refused too.
    """
    rate = (count - 1) * NS_PER_S / max(span, 1)
    is_brief = span < _KEPT_UP[_is_date(first * _UNITS["microseconds"])] * NS_PER_S
    if rate > (_FAST if is_brief and is_strict else _FASTEST):
        raise InputError(
            f"The {count} times of {name!r} lie within {span} ns. {_unit_remedy(first, span, count)}"
        )


def _unit_remedy(first: int, span: int, count: int) -> str:
    """The likely unit is the one that makes them a date, or else gives a usual rate."""
    if count < 2:
        return "Give each its own time, in nanoseconds."

    def oddness(unit: str) -> tuple[bool, float]:
        period_ns = span / (count - 1) * _UNITS[unit]
        is_date = _is_date(first * _UNITS[unit]) and period_ns < _LONGEST_PERIOD_NS
        return not is_date, abs(np.log(period_ns / _USUAL_PERIOD_NS))

    unit = min(_UNITS, key=oddness)
    how = (
        "keep their fractions, and multiply by 10**9 before rounding"
        if unit == "seconds"
        else f"multiply them by {_UNITS[unit]:_}"
    )
    return f"They look like {unit}. Give times in nanoseconds: {how}."


def _is_date(time_ns: int) -> bool:
    return _DATES_NS[0] < time_ns < _DATES_NS[1]


def as_array(name: str, values: ArrayLike) -> NDArray[Any]:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: its rows differ in length.") from error


def shaped(name: str, array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    rows = array[None] if array.ndim == len(shape) - 1 and shape[0] in (1, ANY) else array
    if rows.ndim != len(shape) or any(
        want not in (ANY, have) for want, have in zip(shape, rows.shape, strict=True)
    ):
        wanted = ", ".join("N" if size == ANY else str(size) for size in shape)
        raise InputError(
            f"{name} must have the shape ({wanted}), a row a measurement, not {array.shape}."
        )
    return rows


def unit_quaternions(quat_xyzw: ArrayLike, count: int) -> Floats:
    quats = numbers("quat_xyzw", quat_xyzw, count, 4)
    if (np.abs(np.linalg.norm(quats, axis=1) - 1) > 0.1).any():
        raise InputError("quat_xyzw must hold unit quaternions.")
    return quats


def called(
    check: Callable[..., Measurements], kind: str, times_ns: ArrayLike, arrays: Mapping[str, Any]
) -> Measurements:
    """What a kind's `check` makes of these arrays. One that is missing or unknown is named."""
    try:
        return check(times_ns, **arrays)
    except TypeError:
        signature = inspect.signature(check)
        try:
            signature.bind(times_ns, **arrays)
        except TypeError as error:
            raise InputError(f"{kind} takes {', '.join(signature.parameters)}: {error}.") from error
        raise


def readings(
    times_ns: ArrayLike,
    name: str,
    values: ArrayLike,
    axes: int,
    sigma: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> Readings:
    """From rows of `axes` numbers, which messages call `name`, and their σ or covariance."""
    stamps = advancing(times(times_ns))
    shape = (len(stamps),) if axes == 1 else (len(stamps), axes)
    rows = numbers(name, values, *shape).reshape(len(stamps), axes)
    return Readings(stamps, rows, covariances(len(stamps), axes, sigma, covariance))


def covariances(
    count: int, axes: int, sigma: ArrayLike | None, covariance: ArrayLike | None
) -> Floats:
    """As `Readings` holds them. `sigma` is one number, one an axis, or one a row and axis."""
    if sigma is not None and covariance is not None:
        raise InputError("Give sigma or covariance, not both.")
    name = "sigma" if covariance is None else "covariance"
    array = as_array(
        name, covariance if covariance is not None else 0.0 if sigma is None else sigma
    )
    if array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise InputError(f"{name} must hold numbers, with zero for what is not known.")
    shape = (count, axes) if covariance is None else (count, axes, axes)
    if array.shape == (count,) and count != axes and (covariance is None or axes == 1):
        array = array.reshape(count, *[1] * (len(shape) - 1))
    elif array.shape not in (shape, shape[1:], (1, *shape[1:])) and (
        array.ndim or (covariance is not None and axes > 1)
    ):
        raise InputError(f"{name} must have the shape {shape[1:]} or {shape}, not {array.shape}.")
    array = np.broadcast_to(array, shape).astype(float)
    diagonal = array if covariance is None else np.diagonal(array, axis1=1, axis2=2)
    if (diagonal < 0).any():
        raise InputError(f"{name} cannot be negative. Give zero for what is not known.")
    if covariance is None:
        return np.minimum(diagonal, np.sqrt(LEFT_OUT))[..., None] ** 2 * np.eye(axes)
    # Only axes that are stated and measured can be correlated.
    is_plain = (diagonal > 0) & (diagonal < LEFT_OUT)
    scales = np.sqrt(np.where(is_plain, diagonal, 1.0))
    products = scales[:, :, None] * scales[:, None]
    is_pair = is_plain[:, :, None] & is_plain[:, None] & ~np.eye(axes, dtype=bool)
    correlations = np.where(is_pair, array, 0.0) / products
    correlations = (correlations + np.swapaxes(correlations, 1, 2)) / 2
    if not (
        np.isfinite(correlations).all() and (np.linalg.eigvalsh(correlations) > -1 - _ROUNDED).all()
    ):
        raise InputError("covariance is not positive definite. Check the order of its entries.")
    return correlations * products / (1 + 2 * _ROUNDED) + np.minimum(diagonal, LEFT_OUT)[
        ..., None
    ] * np.eye(axes)
