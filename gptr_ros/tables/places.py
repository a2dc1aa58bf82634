"""The positions in a table, in metres, and the ids that go with them."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.tables.text import Table
from gptr_ros.tables.units import LENGTHS, noted_lengths, unit_in, words

log = logging.getLogger(__name__)

_POSITION = r"(t|p|p_\w+|pos|coord|(\w+_)?(position|translation|point|location))"
_OTHER = (
    r"([qvwab]|sigma|sd|std\w*|err\w*|var|cov\w*|quat\w*|rot\w*|ori\w*|vel\w*|acc\w*|gyr\w*|dot"
    r"|twist|angular|linear|normal)"
)
_NO_POSITION = rf"(?!(\w+_)?{_OTHER}_)"
_UP = "z|u|up|h|height|alt|altitude|elev|elevation"
_EAST, _NORTH = (rf"({_POSITION}_)?({name[0]}|{name}(ing)?)" for name in ("east", "north"))
_ENU = _EAST, _NORTH, rf"({_POSITION}_)?({_UP})"
_NED = _NORTH, _EAST, rf"({_POSITION}_)?(d|down)"
_AXES = (
    [rf"{_POSITION}?_?{axis}(_?(pos|position|coord|coordinate))?" for axis in "xyz"],
    [rf"{_NO_POSITION}\w+_{axis}" for axis in "xyz"],
    [rf"{axis}_(?!{_OTHER}(_|$))\w+" for axis in "xyz"],
    ["x", "y", _UP],
    _ENU,
    _NED,
)
_THING = "anchor|beacon|node|station|device|landmark|marker|feature|point|tag|uwb"
_IDS = (
    rf"({_THING})_?(id|no|nr|num|number)",
    "id",
    rf"(?!frame|row)(\w+_|u)id|id_\w+|{_THING}|addr(ess)?",
)
_COUNTER = r"|unnamed_\d+|index|idx|row(_id)?|level_0"
_TALLY = "(grand_)?totals?|sum|mean|average"  # a spreadsheet's last row
_DEGREES_APART = 0.02  # about two kilometres; as metres, no site is that small


def axes(table: Table) -> list[int]:
    """The columns of x, y and z by their titles, or none."""
    found = next(filter(None, map(table.columns, _AXES)), [])
    if not found and table.columns([r"(\w+_)?lat(itude)?", r"(\w+_)?(lon|lng|long|longitude)"]):
        raise _in_degrees(table)
    return found


def require_in_place(table: Table, columns: Sequence[int]) -> None:
    """Columns may be taken for x, y and z by their places, unless a title says otherwise."""
    for patterns in _AXES[0], _ENU:
        for column, pattern in zip(columns, patterns, strict=True):
            if (found := table.matching(pattern)) and column not in found:
                raise InputError(
                    f"{table.path} has {table.header[found[0]]!r} in column {found[0] + 1}, but not all "
                    "of its titles are understood. Name the columns x, y and z."
                )


def metres(table: Table, columns: Sequence[int], meaning: str) -> Floats:
    """By the units of the titles, of a column of units, or of a remark above the table."""
    values, sizes = table.numbers(columns, meaning), table.units(columns, LENGTHS)
    stated = {size for size in sizes if size}
    if all(sizes) or stated == {1.0}:
        return values * [size or 1.0 for size in sizes]
    if not stated and (found := table.columns(["units?"])):
        named = [unit_in("".join(row[found[0] : found[0] + 1]), LENGTHS) for row in table.rows]
        if all(named):
            return values * np.array(named)[:, None]
    elif not stated and len(noted := noted_lengths(table.remarks) or {1.0}) == 1:
        if (size := noted.pop()) != 1:
            log.warning("By its heading, %s is in units of %g m.", table.path, size)
        return values * size
    raise InputError(
        f"The unit of {table.path} is not clear. Give it in each title, as in x [mm], y [mm], z [mm]."
    )


def named_points(table: Table, meaning: str) -> tuple[list[str] | None, Floats]:
    """Rows of id, x, y, z or of x, y, z, unless a header says otherwise."""
    if table.rows and re.fullmatch(_TALLY, words(table.rows[-1][0])):
        table = table.where([True] * (len(table.rows) - 1))
    width = table.width
    if width == len(table.header) + 1 and axes(table) and _has_untitled_ids(table):
        table = table.titled(["", *table.header])
    if not (columns := axes(table)):
        if width == 5 and table.without_index() is not table:
            table, width = table.without_index(), 4
        if width not in (3, 4) or table.columns("xy") == [width - 2, width - 1]:
            raise InputError(
                f"{table.path} should have the columns id, x, y, z. Name them in a header."
            )
        columns = list(range(width - 3, width))
        require_in_place(table, columns)
    positions = metres(table, columns, meaning)
    if columns == table.columns(_NED):
        positions = positions[:, [1, 0, 2]] * [1, 1, -1]
    level = positions[:, :2]
    is_geodetic = len(level) > 2 and 1 < np.abs(level).max() <= 180
    if is_geodetic and 0 < np.ptp(level, axis=0).max() < _DEGREES_APART:
        raise _in_degrees(table)
    column = _id_column(table, columns)
    return None if column is None else table.cells(column), positions


def _id_column(table: Table, taken: Sequence[int]) -> int | None:
    """By its title. Else one that tells the rows apart: by numbers sooner than words, an index last."""
    if titled := next(filter(None, map(table.matching, _IDS)), None):
        return titled[0]
    counters = table.matching(_COUNTER)
    counts = [[str(i + first) for i in range(len(table.rows))] for first in (0, 1)]

    def rank(column: int) -> tuple[bool, ...]:
        cells = table.cells(column)
        has_digits = all(re.search(r"\d", cell) for cell in cells)
        return (
            len(set(cells)) == len(cells),
            column not in counters,
            has_digits,
            cells not in counts,
        )

    others = table.matching("name|label|no|nr|num|number")
    before = reversed(range(min(taken)))
    return max([*others, *before], key=rank, default=None)


def _has_untitled_ids(table: Table) -> bool:
    """Whether a header that is one title short lacks its first, as R writes it, and not a remark's."""
    try:
        table.numbers([len(table.header)], "")
    except InputError:
        return False
    return len({row[0] for row in table.rows if "." not in row[0]}) == len(table.rows)


def _in_degrees(table: Table) -> InputError:
    return InputError(
        f"{table.path} holds latitudes and longitudes. Convert them to metres east, north and up of a datum."
    )
