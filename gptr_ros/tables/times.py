"""A table's times: which columns hold them, and whether in seconds, milliseconds, microseconds or nanoseconds."""

import re
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import InputError
from gptr_ros.tables.text import Table
from gptr_ros.tables.units import NANOSECONDS, unit_in, words

_TIME = r"t|ts|(\w+_)?(time|timestamp|stamp)(_\w+)?|time\w*|epoch|secs?|seconds"
_SECONDS = r"(\w+_)?(s|secs?|seconds)"
_FRACTION = r"(\w+_)?([nu]s|[nu]secs?|(nano|micro)(s|secs?|seconds))"
_ARRIVAL = "recv|receiv|arriv|bag|log|host|wall|system"
_MOST_SECONDS = 1e11  # three thousand years
_DATES_NS = 0.9e18, 4.2e18  # 1998 to 2103
_USUAL_STEP_NS = 5e7  # the middle, by ratio, of the rates from 1 Hz to 400 Hz
_SHORTEST_NS, _AMPLE_NS = 1e9, 1e10  # no recording is shorter than the one; many pass the other
_SHORTEST_STEP_NS, _LONGEST_STEP = 2e5, 60.0  # 5 kHz, and a minute; beyond them a unit is in doubt
_LARGEST_NS = 9e18  # what int64 holds


def unit_ns(times: ArrayLike, title: str = "", small: int = NS_PER_S) -> int:
    """Nanoseconds a unit: by the column's title, else by the times' size. `small` times are no dates.

    A date in milliseconds is as large as half an hour in nanoseconds, so the steps tell those apart.
    """
    times = np.unique(np.asarray(times, dtype=float))
    largest = np.abs(times).max()
    if (titled := unit_in(title, NANOSECONDS)) and largest * titled < _LARGEST_NS:
        return int(titled)
    if largest <= _MOST_SECONDS:
        return small
    step = np.median(np.diff(times)) if len(times) > 1 else 0.0
    for unit in 1000, 1_000_000:
        if _is_date(np.median(times) * unit) and step * np.sqrt(unit) < _USUAL_STEP_NS:
            return unit
    return 1


def time_columns(table: Table) -> list[int]:
    """By the titles: one column, or whole seconds and their fraction. A header's stamp beats a time of arrival."""
    choices = [[column] for column in table.matching(_TIME)]
    for whole in table.matching(_SECONDS):
        after = sorted(table.matching(_FRACTION), key=lambda column: abs(column - whole - 0.5))
        choices += [[whole, part] for part in after[:1] if is_split(table, whole, part)]

    def rank(columns: list[int]) -> tuple[bool, ...]:
        title = words(table.title(columns[0]))
        is_set = any(cell.strip("0.") for column in columns for cell in table.cells(column))
        is_own = not re.search(_ARRIVAL, title)
        return is_set, "header" in title, is_own, len(columns) == 2, "stamp" in title.split("_")

    return max(choices, key=rank, default=[])


def is_split(table: Table, whole: int, part: int) -> bool:
    """Whether two columns hold whole seconds, and less than a second."""
    try:
        values = table.numbers([whole, part], "")
    except InputError:
        return False
    most = NS_PER_S / (unit_in(table.title(part), NANOSECONDS) or 1)
    return bool(((values >= 0) & (values < [_DATES_NS[1] / NS_PER_S, most])).all()) and not (
        (values % 1).any()
    )


def parse_times(table: Table, *columns: int, is_dense: bool = False) -> tuple[list[int], int]:
    """Nanoseconds, exactly, and how many of them the column's unit has. By default the columns go by their titles.

    Times that are known to be `dense`, as an IMU's are, leave no doubt about their unit.
    """
    column, *fraction = columns or time_columns(table) or [0]
    times = table.numbers([column], "a time")[:, 0]
    if fraction:
        size = int(unit_in(table.title(fraction[0]), NANOSECONDS) or 1)
        pairs = zip(times.tolist(), table.numbers(fraction, "a time")[:, 0].tolist(), strict=True)
        return [int(whole) * NS_PER_S + int(part) * size for whole, part in pairs], NS_PER_S
    largest, title = np.abs(times).max(), table.title(column)
    unit = unit_ns(times, title) if largest < _LARGEST_NS else 1
    if not largest * unit < _LARGEST_NS:
        raise InputError(
            f"{table.path} has a time of {largest:g}. Times are seconds, ms, µs or nanoseconds."
        )
    if not unit_in(title, NANOSECONDS) and not (times % 1).any():
        if not is_dense:
            unit = _sure_unit(table, np.unique(times), unit)
        elif largest <= _MOST_SECONDS:
            unit = 1
    return [int(Decimal(cell) * unit) for cell in table.cells(column)], unit


def _sure_unit(table: Table, times: Floats, unit: int) -> int:
    """Sparse dates in microseconds look like the nanoseconds of three weeks, but for how short those would last."""
    if len(times) < 2:
        return unit
    step, span = np.median(np.diff(times)), np.ptp(times)
    dates = [each for each in (1, 1000, 10**6, NS_PER_S) if _is_date(times[0] * each)]
    if unit in dates:
        return unit
    if dates == [1000] and span < _SHORTEST_NS:
        return 1000
    is_short = step < _SHORTEST_STEP_NS or (dates == [1000] and span < _AMPLE_NS)
    if is_short if unit == 1 else step > _LONGEST_STEP:
        raise InputError(
            f"The unit of the times in {table.path} is not clear: they begin at {times[0]:.0f}, in steps of "
            f"{step:.0f}. Name it in a header, as in t [s], t [ms], t [us] or t [ns]."
        )
    return unit


def _is_date(time_ns: float) -> bool:
    return bool(_DATES_NS[0] < time_ns < _DATES_NS[1])
