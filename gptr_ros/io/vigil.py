"""Look for faults in live streams, from what the last seconds have brought."""

from collections import deque

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.estimation.cross_check import STRETCH, compare
from gptr_ros.io import faults
from gptr_ros.io.faults import FAR_APART, Fault
from gptr_ros.io.rig import Rig
from gptr_ros.io.streams import Stream
from gptr_ros.sensors.measurements import ImuSamples, Measurements, Scan

_MOST_POINTS = 20_000
_CONFIRMATION_NS, _RETRY_NS = NS_PER_S * 3 // 10, 5 * NS_PER_S


class Vigil:
    def __init__(self) -> None:
        self.is_suspect = False
        self.mount: Floats = np.eye(4)
        """The imu_T_lidar in use."""
        self._scans: deque[Scan] = deque(maxlen=80)
        self._samples: deque[ImuSamples] = deque(maxlen=5000)
        self._newest: dict[Stream, int] = {}
        self._apart_since: tuple[int, int] | None = None
        self._next_check_ns: float = -np.inf

    def forget(self) -> None:
        """The stamps have gone back."""
        for memory in self._scans, self._samples, self._newest:
            memory.clear()

    def hear(self, rig: Rig, stream: Stream, batch: Measurements) -> list[Fault]:
        if not rig.imu or stream not in (rig.imu, rig.streams[0]):
            return []
        now_ns = self._newest[stream] = int(batch.times_ns.max())
        if isinstance(batch, ImuSamples):
            self._samples.append(batch)
            return faults.of_gyro_size(rig, batch) or self._clocks(rig, rig.imu)
        if not (isinstance(batch, Scan) and rig.can_cross_check) or self._next_check_ns == np.inf:
            return []
        self._scans.append(batch if len(batch.points) < _MOST_POINTS else _thinned(batch))
        for memory in self._scans, self._samples:
            while (
                memory
                and now_ns - memory[0].times_ns[0]
                > (STRETCH + (memory is self._samples)) * NS_PER_S
            ):
                memory.popleft()
        is_full = (
            now_ns - self._scans[0].times_ns[0] > (STRETCH - 0.5) * NS_PER_S
            if self._scans
            else False
        )
        return (
            self._cross_check(rig, now_ns)
            if self.is_suspect and is_full and self._samples and now_ns > self._next_check_ns
            else []
        )

    def _clocks(self, rig: Rig, imu: Stream) -> list[Fault]:
        """Both must be advancing. One that has only paused falls behind too."""
        both = self._newest[imu], self._newest.get(rig.streams[0], self._newest[imu])
        if abs(ahead := (both[0] - both[1]) / NS_PER_S) < 2 * FAR_APART:
            self._apart_since = None
            return []
        self._apart_since = self._apart_since or both
        advance = np.subtract(both, self._apart_since)
        steady = advance.min() > _CONFIRMATION_NS and np.ptp(advance) < NS_PER_S
        return [faults.other_clock(rig, imu.topic.name, ahead - 0.05)] if steady else []

    def _cross_check(self, rig: Rig, now_ns: int) -> list[Fault]:
        agreement = compare(
            list(self._scans),
            faults.joined(self._samples),
            self.mount[:3, :3],
            rig.lidars[0].settings,
            rig.settings,
        )
        found = faults.of_agreement(rig, agreement, self.mount) if agreement else None
        self.is_suspect, self._next_check_ns = (
            False,
            now_ns + _RETRY_NS if found is None else np.inf,
        )
        return found or []


def _thinned(scan: Scan) -> Scan:
    rows = np.arange(len(scan.points)) * 0.6180339887 % 1 < _MOST_POINTS / len(scan.points)
    return Scan(scan.times_ns[rows], scan.points[rows], scan.intensities[rows])
