"""The one reader of text files and tables, however an editor or a spreadsheet has saved them."""

import codecs
import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from gptr_ros import limits
from gptr_ros.arrays import Floats
from gptr_ros.disk import replacing
from gptr_ros.errors import InputError
from gptr_ros.tables.units import ANY_UNIT, BRACKETED, Units, unit_in, words

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_MOST_ROWS = 10**8  # a larger number is a time
_SPACED_TITLE = re.compile(r"[^\s(\[]*(?:\s*[(\[][^()\[\]]*[)\]])+|\S+")
_NO_UNIT = (  # what else may stand in a title's brackets
    r"[\dxyz]?|east|north|up|down|height|forward|left|right|enu|ned|map|world|local|global|odom|utm|body"
)
_UNTITLED = "", "unnamed: 0"


def read_text(path: Path, most_bytes: int = limits.TABLE_BYTES) -> str:
    try:
        if not path.is_file() or path.stat().st_size > most_bytes:
            path.stat()
            raise InputError(
                f"{path} is not a text file of at most {most_bytes >> 20} MB. Check that it is the right one."
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    # What matters in these files is ASCII, so a legacy code page can only spoil a comment.
    text = (
        data.decode(encoding, errors="replace").replace("\N{MINUS SIGN}", "-").replace("\xa0", " ")
    )
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@dataclass(frozen=True)
class Table:
    """Cells as text with decimal points, under a header in lower case, which may be empty."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    remarks: str = ""
    """What stands above the data, other than the header."""

    @property
    def width(self) -> int:
        return max((i + 1 for row in self.rows for i, cell in enumerate(row) if cell), default=0)

    def where(self, kept: Sequence[bool]) -> "Table":
        return replace(
            self, rows=list(compress(self.rows, kept)), lines=list(compress(self.lines, kept))
        )

    def titled(self, header: list[str]) -> "Table":
        return replace(self, header=header)

    def title(self, column: int) -> str:
        return "".join(self.header[column : column + 1])

    def cells(self, column: int) -> list[str]:
        return ["".join(row[column : column + 1]) for row in self.rows]

    def without_index(self) -> "Table":
        """Without a first column that has no title and only counts the rows, as pandas and R write one."""
        if not all(cell.isdecimal() and float(cell) < _MOST_ROWS for cell in self.cells(0)):
            return self
        if self.header and self.header[0] in _UNTITLED:
            return replace(self, header=self.header[1:], rows=[row[1:] for row in self.rows])
        is_count = self.cells(0) == [str(i + 1) for i in range(len(self.rows))]
        if is_count and len(self.header) == len(self.rows[0]) - 1 > 3:
            return replace(self, rows=[row[1:] for row in self.rows])
        return self

    def matching(self, pattern: str) -> list[int]:
        """The columns whose titles match, as `words` and without their units."""
        whole = re.compile(rf"(?:{pattern})(?:(?:_|_in_|(?<=[xyz])|(?<=time))(?:{ANY_UNIT}))?")
        return [
            i
            for i, title in enumerate(self.header)
            if whole.fullmatch(words(BRACKETED.sub("", title))) or whole.fullmatch(words(title))
        ]

    def columns(self, patterns: Sequence[str]) -> list[int]:
        """The first column that matches each pattern. Empty unless all are found."""
        found = [self.matching(pattern) for pattern in patterns]
        return [matches[0] for matches in found] if all(found) else []

    def units(self, columns: Sequence[int], units: Units) -> list[float | None]:
        """What each title names, if anything. One in brackets must be known."""
        titles = [self.title(column) for column in columns]
        sizes = [
            None if title == "in" else unit_in(title, units) for title in titles
        ]  # a sentence's
        for column, size in zip(columns, sizes, strict=True):
            bracketed = BRACKETED.search(self.title(column))
            if not size and bracketed and not re.fullmatch(_NO_UNIT, words(bracketed[1])):
                raise InputError(
                    f"{self.path}: the unit of {self.title(column)!r} is not known. "
                    "Convert that column to SI units, and change its title."
                )
        return sizes

    def numbers(self, columns: Sequence[int], meaning: str) -> Floats:
        """`meaning` says what a row should hold, for the error."""
        values = np.empty((len(self.rows), len(columns)))
        for i, row in enumerate(self.rows):
            try:
                values[i] = [float(row[column]) for column in columns]
            except (IndexError, ValueError) as error:
                shown = " ".join(row)[:80]
                raise InputError(
                    f"{self.path}, line {self.lines[i]}: expected {meaning}, not {shown!r}."
                ) from error
        return values


def read_table(path: Path, least_share: float = 0.5, most_lines: int | None = None) -> Table:
    """Cells are split at semicolons, tabs, commas or spaces. The data starts at the first row that
    has more than `least_share` of numbers, the header is the last wide row above it, and `#` opens a comment.
    """
    texts = read_text(path).split("\n", most_lines or -1)[:most_lines]
    lines = [(n, line) for n, line in enumerate(texts, 1) if line.strip(' \t,;"')]
    data = [line for _, line in lines if not line.lstrip().startswith("#")]
    middle = data[len(data) // 2] if data else ""
    delimiter = _delimiter(middle)
    width = len(_split(middle, delimiter))
    table, above = Table(path, [], [], []), []
    for number, line in lines:
        cells = _split(line.lstrip("# "), delimiter)
        comment = line.lstrip().startswith("#")
        if not comment and (table.rows or _is_data(cells, least_share, width)):
            table.rows.append(
                cells if delimiter == "," else [cell.replace(",", ".") for cell in cells]
            )
            table.lines.append(number)
        elif not table.rows:
            above.append(line.lstrip("#% ").lower())
    if not table.rows:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    return _without_blank_columns(_without_numbered_header(_headed(table, above, delimiter)))


def _headed(table: Table, above: list[str], delimiter: str) -> Table:
    """The header is the last line that names an axis, or else the last wide one. A row of units may follow it."""
    header, source, best = list[str](), None, (False, 0)
    for line in above:
        own = delimiter if delimiter in line else next((d for d in ";\t," if d in line), " ")
        if own == " " and "," in line and len(line.split(",")) == len(table.rows[0]):
            own = ","
        cells = _SPACED_TITLE.findall(line.replace('"', "")) if own == " " else _split(line, own)
        if cells and re.fullmatch("(columns|format|fields):", cells[0]):
            del cells[0]
        units = [words(cell) for cell in cells if re.fullmatch(ANY_UNIT, words(cell))]
        if header and len(cells) == len(header) and len(units) > min(2, len(cells) / 2):
            header = [
                f"{title} [{words(cell)}]" if words(cell) else title
                for title, cell in zip(header, cells, strict=True)
            ]
            continue
        fits = abs(len(cells) - len(table.rows[0])) <= 1
        rank = fits and bool(table.titled(cells).matching(r"(\w+_)?x")), sum(map(bool, cells))
        if rank >= best and (own == delimiter or rank[0]):
            header, source, best = cells, line, rank
    is_prose = not best[0] and len(header) != len(table.rows[0])
    remarks = "\n".join(line for line in above if line is not source or is_prose)
    return replace(table, header=header, remarks=remarks)


def _without_numbered_header(table: Table) -> Table:
    """pandas calls columns without names 0, 1, 2 and so on."""
    first, rest = table.rows[0], table.rows[1:]
    has_index = first[0].lower() in _UNTITLED
    numbers = [cell for cell in first[has_index:] if cell]
    counts = [[str(i + start) for i in range(len(numbers))] for start in (0, 1)]
    if not rest or sum(map(bool, table.header)) >= len(numbers) or numbers not in counts:
        return table
    if has_index or len(numbers) > 4 or (len(numbers) == 4 and rest[0][0] in ("0", "0.0")):
        header = [""] * has_index + [f"column {number}" for number in numbers]
        return replace(table, header=header, rows=rest, lines=table.lines[1:])
    if len(numbers) > 2 and all("." in cell for row in rest for cell in row[1:] if cell):
        raise InputError(
            f"{table.path}, line {table.lines[0]}: {' '.join(first)} may be a header of numbers, or data. "
            "Name the columns in a header."
        )
    return table


def write_points(path: Path, positions: Floats) -> None:
    """As anchors and landmarks are read, with ids from zero."""
    with replacing(path) as file:
        rows = np.column_stack([range(len(positions)), positions])
        np.savetxt(file, rows, "%.9g", ",", header="id,x,y,z", comments="")


def _without_blank_columns(table: Table) -> Table:
    blank = [i for i, cell in enumerate(table.rows[0]) if not cell]
    for i in reversed(blank):
        if not any("".join(row[i : i + 1]) for row in table.rows):
            for row in table.header, *table.rows:
                del row[i : i + 1]
    return table


def _delimiter(line: str) -> str:
    spaced = (
        re.search(r"[\w.] +[-+\w.]", line)
        and ", " not in line
        and line.count(",") <= len(line.split())
    )
    return next(
        (mark for mark in ";\t" if mark in line.strip()), " " if spaced or "," not in line else ","
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _is_data(cells: list[str], least_share: float, width: int) -> bool:
    """Beside a position, a row of the usual width may have any number of words."""
    filled = [cell for cell in cells if cell]
    count = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
    return count > least_share * len(filled) or (count >= 3 and len(cells) == width)
