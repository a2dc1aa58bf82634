"""Columns of arrays, kept in order of time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gptr_ros.arrays import Bools, Floats, Ints
from gptr_ros.trajectory.interpolation import ON_A_KNOT

TICK = 0.05
_NO_TIMES: Floats = np.zeros(0)


def grid(start: float, end: float) -> Floats:
    """Times for evidence that is continuous, the same however the spans are cut."""
    return TICK * (np.arange(np.ceil(start / TICK - 0.37), np.ceil(end / TICK - 0.37)) + 0.37)


def scattered(count: int, share: float) -> Bools:
    """A share of so many rows, picked by the golden ratio so as not to beat with the order of a LiDAR's beams."""
    return np.arange(count) * 0.6180339887 % 1 < share


class Timeline:
    """Rows may arrive in any order. A column is `timeline[name]`, and may be changed in place."""

    def __init__(
        self, times: Floats = _NO_TIMES, columns: dict[str, NDArray[Any]] | None = None
    ) -> None:
        self.times, self._columns = times, columns or {}

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._columns[name]

    def add(self, times: Floats, **columns: NDArray[Any]) -> None:
        self.times = np.concatenate([self.times, times])
        for name, column in columns.items():
            self._columns[name] = np.concatenate([self._columns.get(name, column[:0]), column])
        if (self.times[1:] < self.times[:-1]).any():
            order = np.argsort(self.times, kind="stable")
            self.times = self.times[order]
            self._columns = {
                name: column.take(order, axis=0) for name, column in self._columns.items()
            }

    def between(self, start: float, end: float) -> "Timeline":
        """A view of the rows with start ≤ time < end."""
        find = self.times.searchsorted
        return self._rows(slice(find(start - ON_A_KNOT), find(end - ON_A_KNOT)))

    def first(self, count: int) -> "Timeline":
        """A view of the oldest rows."""
        return self._rows(slice(count))

    def where(self, kept: Bools | Ints) -> "Timeline":
        """A copy of some rows, by a mask or by ascending indices."""
        rows = kept.nonzero()[0] if kept.dtype == bool else kept
        return Timeline(
            self.times[rows], {name: c.take(rows, axis=0) for name, c in self._columns.items()}
        )

    def with_columns(self, **columns: NDArray[Any]) -> "Timeline":
        """A view, with these columns too."""
        view = self._rows(slice(None))
        view._columns |= columns
        return view

    def every(self, step: int) -> "Timeline":
        """About one row in `step`."""
        return self.where(scattered(len(self), 1 / step))

    def _rows(self, rows: slice) -> "Timeline":
        return Timeline(self.times[rows], {name: c[rows] for name, c in self._columns.items()})

    def take_before(self, time: float) -> "Timeline":
        """Remove those rows, and return them."""
        old, kept = self.between(-np.inf, time), self.between(time, np.inf)
        self.times, self._columns = kept.times, kept._columns
        return old
