"""The unit of a table's times: seconds, milliseconds, microseconds or nanoseconds."""

import re
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import InputError
from gptr_ros.tables.text import Table

_TITLED_UNITS = {
    "s|sec|secs|seconds": NS_PER_S,
    "ms|msec|millis|milliseconds": 1_000_000,
    "us|µs|μs|usec|micros|microseconds": 1000,
    "ns|nsec|nanos|nanoseconds": 1,
}
_MOST_SECONDS = 1e11  # three thousand years
_DATES_NS = 0.9e18, 4.2e18  # 1998 to 2103
_USUAL_STEP_NS = 5e7  # the middle, by ratio, of the rates from 1 Hz to 400 Hz
_LARGEST_NS = 9e18  # what int64 holds


def unit_ns(times: ArrayLike, title: str = "", small: int = NS_PER_S) -> int:
    """Nanoseconds a unit: by the column's title, else by the times' size. `small` times are no dates.

    A date in milliseconds is as large as half an hour in nanoseconds, so the steps tell those apart.
    """
    times = np.unique(np.asarray(times, dtype=float))
    largest = np.abs(times).max()
    for words, unit in _TITLED_UNITS.items():
        if re.search(rf"[(\[_ ]({words})[)\]]?$", title) and largest * unit < _LARGEST_NS:
            return unit
    if largest <= _MOST_SECONDS:
        return small
    step = np.median(np.diff(times)) if len(times) > 1 else 0.0
    for unit in 1000, 1_000_000:
        is_date = _DATES_NS[0] < np.median(times) * unit < _DATES_NS[1]
        if is_date and step * np.sqrt(unit) < _USUAL_STEP_NS:
            return unit
    return 1


def parse_times(table: Table, column: int) -> tuple[list[int], int]:
    """Nanoseconds, exactly, and how many of them the column's unit has."""
    times = table.numbers([column], "a time")
    largest = np.abs(times).max()
    unit = unit_ns(times, "".join(table.header[column : column + 1])) if largest < np.inf else 1
    if not largest * unit < _LARGEST_NS:
        raise InputError(
            f"{table.path} has a time of {largest:g}. Times are seconds, ms, µs or nanoseconds."
        )
    return [int(Decimal(row[column]) * unit) for row in table.rows], unit
