"""Look for faults in measurements as they come, from what the last seconds have brought."""

from collections import deque
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.messages.tf import FrameSource
from gptr_ros.pipeline.checks import faults
from gptr_ros.pipeline.checks.content import ContentChecks
from gptr_ros.pipeline.checks.faults import FAR_APART, Fault
from gptr_ros.pipeline.checks.gyro_against_lidar import STRETCH
from gptr_ros.pipeline.checks.scan_motion import thinned
from gptr_ros.pipeline.checks.stretch import Stretch, as_gyro, can_examine, examine
from gptr_ros.pipeline.rig.rig import Rig
from gptr_ros.sensors.lidar.streams.laser import Rays
from gptr_ros.sensors.measurements import ImuSamples, OdometryPoses, Scan

_LONGEST_LAG = 30.0  # seconds that a feature tracker may fall behind the IMU, on one clock
_CONFIRMATION_NS = NS_PER_S * 3 // 10  # for which two clocks must both advance, and stay apart
_RETRY_NS = 5 * NS_PER_S  # after a comparison that the motion left undecided
_HALF_A_SCAN = (
    0.05  # seconds by which the newest scan is older than the newest sample, on one clock
)


class LiveChecks:
    def __init__(self, frames: FrameSource) -> None:
        self._frames, self._of_content = frames, ContentChecks()
        self._scans: deque[Scan] = deque(maxlen=80)
        self._samples: deque[ImuSamples] = deque(maxlen=5000)
        self._poses: deque[OdometryPoses] = deque(maxlen=1000)
        self._newest: dict[Stream, int] = {}
        self._apart_since: tuple[int, int] | None = None
        self._is_suspect = False
        self._next_comparison_ns: float = -np.inf

    def of_measurements(self, rig: Rig, stream: Stream, batch: Measurements) -> list[Fault]:
        if found := self._of_content(rig, batch):
            return found
        if isinstance(batch, OdometryPoses):
            self._poses.append(batch)
        if stream not in (rig.imu, rig.streams[0]):
            return []
        now_ns = self._newest[stream] = int(batch.times_ns.max())
        if rig.imu and isinstance(batch, ImuSamples):
            self._samples.append(batch)
            return self._of_clocks(rig, rig.imu)
        is_wanted = can_examine(rig) and self._next_comparison_ns < np.inf
        if not (isinstance(batch, Scan | Rays) and is_wanted):
            return []
        self._scans.append(thinned(Scan(*batch)))
        _forget_before(self._scans, now_ns - STRETCH * NS_PER_S)
        _forget_before(self._samples, now_ns - (STRETCH + 1) * NS_PER_S)
        has_enough = (
            self._scans and now_ns - self._scans[0].times_ns[0] > (STRETCH - 0.5) * NS_PER_S
        )
        if self._is_suspect and has_enough and now_ns > self._next_comparison_ns:
            return self._compare(rig)
        return []

    def of_estimate(self, rig: Rig, now: float, has_failed: bool = False) -> list[Fault]:
        """The comparison waits until enough scans have come."""
        self._is_suspect = True
        return []

    def at_end(self, rig: Rig) -> list[Fault]:
        return self._compare(rig) if self._is_suspect and self._next_comparison_ns < np.inf else []

    def _compare(self, rig: Rig) -> list[Fault]:
        if not (scans := list(self._scans)):
            return []
        samples = faults.joined(self._samples) if self._samples else None
        stretch = Stretch(scans, samples, as_gyro(self._poses))
        found = examine(rig, stretch, rig.nominal_lidar_mount(self._frames)).faults
        self._is_suspect = False
        self._next_comparison_ns = (
            int(scans[-1].times_ns.max()) + _RETRY_NS if found is None else np.inf
        )
        return found or []

    def _of_clocks(self, rig: Rig, imu: Stream) -> list[Fault]:
        """Both must be advancing. One that has only paused falls behind too."""
        both = self._newest[imu], self._newest.get(rig.streams[0], self._newest[imu])
        ahead = (both[0] - both[1]) / NS_PER_S
        may_lag = rig.streams[0] in rig.cameras and 0 < ahead < _LONGEST_LAG
        if abs(ahead) < 2 * FAR_APART or may_lag:
            self._apart_since = None
            return []
        self._apart_since = self._apart_since or both
        advance = np.subtract(both, self._apart_since)
        if advance.min() > _CONFIRMATION_NS and np.ptp(advance) < NS_PER_S:
            return [faults.other_clock(rig, imu.topic.name, ahead - _HALF_A_SCAN)]
        return []


def _forget_before(batches: deque[Any], time_ns: float) -> None:
    while batches and batches[0].times_ns[0] < time_ns:
        batches.popleft()
