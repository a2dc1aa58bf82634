"""The one reader of text files and tables, however an editor or a spreadsheet has saved them."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from gptr_ros import limits
from gptr_ros.arrays import Floats
from gptr_ros.disk import replacing
from gptr_ros.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_MOST_ROWS = 10**8  # a larger number is a time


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

    def where(self, kept: Sequence[bool]) -> "Table":
        return Table(
            self.path,
            self.header,
            list(compress(self.rows, kept)),
            list(compress(self.lines, kept)),
        )

    def without_index(self) -> "Table":
        """Without a first column that has no title and only counts the rows, as pandas writes one."""
        cells = [row[0] for row in self.rows]
        is_count = all(cell.isdigit() and int(cell) < _MOST_ROWS for cell in cells)
        if not (is_count and self.header[:1] in ([""], ["unnamed: 0"])):
            return self
        return Table(self.path, self.header[1:], [row[1:] for row in self.rows], self.lines)

    def columns(self, patterns: Sequence[str]) -> list[int]:
        """The first column whose title, without its unit, matches each pattern. Empty unless all are found."""
        titles = [re.sub(r"\s*[(\[](m|s|ms|us|µs|ns|)[)\]]$", "", title) for title in self.header]
        found = [
            [i for i, title in enumerate(titles) if re.fullmatch(pattern, title)]
            for pattern in patterns
        ]
        return [matches[0] for matches in found] if all(found) else []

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


def read_table(path: Path, least_share: float = 0.5) -> Table:
    """Cells are split at semicolons, tabs, commas or spaces. The data starts at the first row that
    has more than `least_share` of numbers, the header is the last wide row above it, and `#` opens a comment.
    """
    lines = [
        (n, line) for n, line in enumerate(read_text(path).split("\n"), 1) if line.strip(' \t,;"')
    ]
    data = [line for _, line in lines if not line.lstrip().startswith("#")]
    delimiter = _delimiter(data[len(data) // 2]) if data else " "
    table = Table(path, [], [], [])
    for number, line in lines:
        cells = _split(line.lstrip("# "), delimiter)
        comment = line.lstrip().startswith("#")
        if not comment and (table.rows or _is_data(cells, least_share)):
            table.rows.append(
                cells if delimiter == "," else [cell.replace(",", ".") for cell in cells]
            )
            table.lines.append(number)
        elif not table.rows and sum(map(bool, cells)) >= len(table.header):
            table.header[:] = [cell.lower() for cell in cells]
    if not table.rows:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    return _without_blank_columns(table)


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
        return line.split()
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _is_data(cells: list[str], least_share: float) -> bool:
    filled = [cell for cell in cells if cell]
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) > least_share * len(filled)
