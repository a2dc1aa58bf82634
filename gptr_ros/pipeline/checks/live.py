"""Look for faults in measurements as they come, from what the last seconds have brought."""

from collections import deque
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.estimation.schedule import LONGEST_DELAY
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.messages.tf import FrameSource
from gptr_ros.pipeline.checks.common import (
    FAR_APART,
    Checks,
    cross_check_of,
    other_clock,
    turn_rates,
)
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import STRETCH, CrossCheck, Fault, RateSignal

_LONGEST_LAG = 30.0  # seconds that a feature tracker may fall behind the IMU, on one clock
_CONFIRMATION_NS = NS_PER_S * 3 // 10  # for which two clocks must both advance, and stay apart
_RETRY_NS = 5 * NS_PER_S  # after a comparison that the motion left undecided
_HALF_A_SCAN = 0.05  # seconds by which the newest scan is older than the newest sample
_MOST_SCANS, _MOST_BATCHES = 80, 5000


class LiveChecks(Checks):
    def __init__(self, frames: FrameSource) -> None:
        super().__init__()
        self._frames = frames
        self._rig: Rig | None = None
        self._cross_check: CrossCheck | None = None
        self._examined: deque[Measurements] = deque(maxlen=_MOST_SCANS)
        self._signals: dict[Stream, deque[Measurements]] = {}
        self._newest: dict[Stream, int] = {}
        self._apart_since: tuple[int, int] | None = None
        self._is_suspect = False
        self._next_comparison_ns: float = -np.inf

    def of_measurements(self, rig: Rig, stream: Stream, batch: Measurements) -> list[Fault]:
        if found := super().of_measurements(rig, stream, batch):
            return found
        if rig is not self._rig:
            self._follow(rig)
        now_ns = self._newest[stream] = int(batch.times_ns.max())
        if stream in self._signals:
            self._signals[stream].append(batch)
        if stream is rig.imu:
            return self._of_clocks(rig, stream)
        check = self._cross_check
        if not (
            check
            and stream is check.stream
            and self._next_comparison_ns < np.inf
            and check.is_possible
        ):
            return []
        self._examined.append(check.worth_keeping(batch))
        _forget_before(self._examined, now_ns - STRETCH * NS_PER_S)
        for batches in self._signals.values():
            _forget_before(batches, now_ns - (STRETCH + 1) * NS_PER_S)
        has_enough = (
            self._examined and now_ns - self._examined[0].times_ns[0] > (STRETCH - 0.5) * NS_PER_S
        )
        return (
            self._compare()
            if self._is_suspect and has_enough and now_ns > self._next_comparison_ns
            else []
        )

    def of_estimate(self, rig: Rig, now: float, has_failed: bool = False) -> list[Fault]:
        """The comparison waits until enough scans have come."""
        self._is_suspect = True
        return []

    def at_end(self, rig: Rig) -> list[Fault]:
        return self._compare() if self._is_suspect and self._next_comparison_ns < np.inf else []

    def _follow(self, rig: Rig) -> None:
        self._rig, self._cross_check = rig, cross_check_of(rig, self._frames)
        signals = [s for s in rig.streams if self._cross_check and isinstance(s, RateSignal)]
        self._signals = {s: self._signals.get(s, deque(maxlen=_MOST_BATCHES)) for s in signals}

    def _compare(self) -> list[Fault]:
        if not (self._cross_check and self._examined):
            return []
        found = self._cross_check.examine(list(self._examined), turn_rates(self._signals)).faults
        self._is_suspect = False
        newest_ns = int(self._examined[-1].times_ns.max())
        self._next_comparison_ns = newest_ns + _RETRY_NS if found is None else np.inf
        return found or []

    def _of_clocks(self, rig: Rig, imu: Stream) -> list[Fault]:
        """Both must be advancing. One that has only paused falls behind too."""
        both = self._newest[imu], self._newest.get(rig.streams[0], self._newest[imu])
        ahead = (both[0] - both[1]) / NS_PER_S
        may_lag = rig.streams[0].may_lag and 0 < ahead < _LONGEST_LAG
        may_lag |= not self._cross_check and 0 < ahead < LONGEST_DELAY + FAR_APART
        if abs(ahead) < 2 * FAR_APART or may_lag:
            self._apart_since = None
            return []
        self._apart_since = self._apart_since or both
        advance = np.subtract(both, self._apart_since)
        if advance.min() > _CONFIRMATION_NS and np.ptp(advance) < NS_PER_S:
            return [other_clock(rig, imu, ahead - _HALF_A_SCAN)]
        return []


def _forget_before(batches: deque[Any], time_ns: float) -> None:
    while batches and batches[0].times_ns[0] < time_ns:
        batches.popleft()
