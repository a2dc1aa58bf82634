"""The calls that brought one sensor's arrays: which of them overlap, and whether their times can be nanoseconds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import InputError
from gptr_ros.sensors import validation
from gptr_ros.sensors.measurements import Scan

_ONE_SCAN = 1.5  # of the longest scan's span; two scans that follow each other fill 2
# Stamps that show a wrong unit: at the end, and on the way, where they may be one burst or one scan's beams.
_FEWEST_STAMPS, _FEWEST_EARLY_STAMPS = 3, 300


class _Call(NamedTuple):
    first_ns: int
    last_ns: int
    number: int
    stamps: int  # that differ; a scan counts as one

    @property
    def span_ns(self) -> int:
        return self.last_ns - self.first_ns


class Calls:
    def __init__(self, batch: Any) -> None:
        """`batch` shows what they bring: rows that each stand alone, a scan, or a whole such as an image."""
        self.type = type(batch)
        self._can_join = all(np.shape(column)[:1] == batch.times_ns.shape for column in batch)
        self._is_whole = isinstance(batch, Scan) or not self._can_join
        self._calls: list[_Call] = []

    def note(self, batch: Any) -> bool:
        """Whether it follows the call before in time."""
        times_ns, before = batch.times_ns, self._calls[-1:]
        stamps = 1 if self._is_whole else len(np.unique(times_ns))
        call = _Call(int(times_ns.min()), int(times_ns.max()), len(self._calls), stamps)
        self._calls.append(call)
        return not (before and self._overlap(before[0], call))

    def in_order(self) -> list[list[int]]:
        """Their numbers in the order of time, with those together that should have been one."""
        if not self._can_join:
            return [[call.number] for call in sorted(self._calls)]
        return [sorted(call.number for call in group) for group in self._groups()]

    def as_one(self, batches: Sequence[Sequence[NDArray[Any]]]) -> Any:
        """From the columns of calls that overlap. A row that they repeat counts once."""
        if len(batches) == 1:
            return self.type(*batches[0])
        columns = [np.concatenate(parts) for parts in zip(*batches, strict=True)]
        rows = np.hstack([c.reshape(len(c), -1).view(np.uint8) for c in columns])
        firsts = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_index=True)[1]
        return self.type(*(column[np.sort(firsts)] for column in columns))

    def check_times(self, name: str, is_imu: bool, are_all: bool) -> None:
        """Raise if they are not nanoseconds on one clock. Unless these `are_all`, more may follow."""
        fewest = _FEWEST_STAMPS if are_all else _FEWEST_EARLY_STAMPS
        first_ns = min(call.first_ns for call in self._calls)
        span_ns = max(call.last_ns for call in self._calls) - first_ns
        # A call that only repeats the last stamp of the one before adds none.
        fullest = [max(group, key=lambda call: call.stamps) for group in self._groups()]
        ends = {call.last_ns for call in fullest}
        stamps = len(ends) + sum(call.stamps - 1 for call in fullest)
        if stamps >= fewest:
            validation.require_nanoseconds(name, first_ns, span_ns, stamps, are_all and not is_imu)
        longest_ns = max(call.span_ns for call in self._calls)
        # Rows may share their span, as anchors do, but hardly a brief one that begins at zero.
        may_share = not self._is_whole and (first_ns != 0 or span_ns >= NS_PER_S)
        if not may_share and len(self._calls) >= fewest and span_ns <= _ONE_SCAN * longest_ns:
            raise InputError(
                f"All {len(self._calls)} calls for {name!r} lie within the same {span_ns} ns, as if each "
                "were timed from its own start. Add each one's stamp to its times, both in nanoseconds."
            )

    def _groups(self) -> list[list[_Call]]:
        groups: list[list[_Call]] = []
        widest = None
        for call in sorted(self._calls):
            if widest and self._overlap(widest, call):
                groups[-1].append(call)
                # Scans are held against the longest, lest a chain of them become one.
                widest = max(widest, call, key=lambda c: c.span_ns if self._is_whole else c.last_ns)
            else:
                groups.append([widest := call])
        return groups

    def _overlap(self, earlier: _Call, later: _Call) -> bool:
        """Scans that follow each other may overlap a little. The parts of one scan share most of their time."""
        shared_ns = earlier.last_ns - later.first_ns
        if self._is_whole:
            return 2 * shared_ns >= min(earlier.span_ns, later.span_ns)
        return shared_ns > 0
