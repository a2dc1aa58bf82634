"""Measurements that have left the window, kept on disk for a second pass."""

import copy
from collections import deque

import numpy as np

from gptr_ros.disk import Record, Spool
from gptr_ros.sensors.timeline import Timeline


class Tape:
    def __init__(self, *columns: str) -> None:
        self._columns, self._spool = columns, Spool(1)
        self._parts: deque[tuple[float, float, Record]] = deque()

    def add(self, rows: Timeline) -> None:
        if len(rows):
            self._spool.append([rows.times, *(rows[name] for name in self._columns)])
            self._parts.append((rows.times[0], rows.times[-1], self._spool.records[-1]))

    def forget_before(self, time: float) -> None:
        while self._parts and self._parts[0][1] < time:
            self._parts.popleft()

    def with_rows(self, rows: Timeline) -> "Tape":
        """A copy that ends with these, and that another thread may read."""
        other = copy.copy(self)
        other._parts = self._parts.copy()
        other.add(rows)
        return other

    def between(self, start: float, end: float) -> Timeline:
        rows = Timeline()
        if parts := [r.read() for first, last, r in self._parts if last >= start and first < end]:
            times, *columns = map(np.concatenate, zip(*parts, strict=True))
            rows.add(times, **dict(zip(self._columns, columns, strict=True)))
        return rows.between(start, end)
