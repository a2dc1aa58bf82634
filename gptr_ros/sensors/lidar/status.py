"""How well the LiDARs hold the estimate, and the words for it."""

import logging
from dataclasses import dataclass

import numpy as np

from gptr_ros.sensors.condition import Code, Condition
from gptr_ros.sensors.lidar.degeneracy import Degeneracy
from gptr_ros.sensors.lidar.lidar import Lidar
from gptr_ros.sensors.lidar.movers import MoverGuard
from gptr_ros.sensors.lidar.start.confirmation import Confirmation
from gptr_ros.sensors.lidar.tracker import BAD, POOR, Tracker

log = logging.getLogger(__name__)

_FEW_MATCHES = 0.2  # the share of the points, below which that is a concern
_PROBATION = 0.7  # seconds in which a new map is not trusted, if only a guess joins it to the old
_AGAIN = 30.0  # seconds within which a second loss is no accident
_WORTH_A_WARNING = 0.5  # seconds of degeneracy


@dataclass
class Status:
    tracker: Tracker
    degeneracy: Degeneracy
    movers: MoverGuard
    start: Confirmation
    likely_cause: str
    _trusted_from: float = -np.inf
    _lost_at: float = -np.inf

    def of(self, lidar: Lidar, now: float) -> tuple[Condition, str, Code]:
        name, tracker = lidar.name, self.tracker
        if tracker.rejected_until or tracker.quality < BAD or now < self._trusted_from:
            text = f"the scans of {name} do not fit its map: {self.likely_cause}"
            return Condition.CONTRADICTED, text, "lost"
        if tracker.awaits_new_map:
            return Condition.ABSENT, f"{name} is lost, and is starting a new map", "lost"
        if now > min(tracker.matched_until, lidar.scans.newest) + lidar.scans.longest_pause:
            return Condition.ABSENT, f"{name} has no usable points", "no_usable_data"
        if self.movers.is_disputed:
            return (
                Condition.WEAK,
                f"what {name} sees is moving, so the IMU is followed",
                "moving_scene",
            )
        if self.start.is_pending:
            text = f"the scans of {name} disagree since its start: {self.likely_cause}"
            return Condition.WEAK, text, "unconfirmed_start"
        if self.degeneracy:
            return (
                Condition.WEAK,
                f"{name} is degenerate {self.degeneracy.describe()}",
                "degenerate",
            )
        if tracker.quality < POOR:
            return Condition.WEAK, f"the scans of {name} fit its map poorly", "poor_fit"
        if lidar.matched_share < _FEW_MATCHES:
            return Condition.WEAK, f"few points of {name} match the map", "poor_fit"
        return Condition.TRACKING, "", "other"

    def note_new_map(self, name: str, now: float, has_imu: bool) -> None:
        """One blackout is covered by the covariance. Rejected scans are not, nor are losses over and over."""
        since = self.tracker.lost_since
        if self.tracker.rejected_until or (since < self._lost_at + _AGAIN and not has_imu):
            self._trusted_from = now + _PROBATION
        self._lost_at = now
        _warn(
            name,
            f"is lost, and is starting a new map, {since:.1f} s into the data. "
            "The covariance keeps what the gap has cost.",
        )

    def note_degeneracy(self, name: str, now: float, seconds: float) -> None:
        degeneracy, before = self.degeneracy, self.degeneracy.seconds
        degeneracy.seconds += seconds
        if before < _WORTH_A_WARNING <= degeneracy.seconds:
            _warn(
                name,
                f"is degenerate {degeneracy.describe()}, {now:.1f} s into the data: no surface "
                "faces that way. The covariance grows unless another sensor holds it.",
            )


def _warn(name: str, text: str) -> None:
    """The LiDAR of a check's side run has no name, and its troubles are not the user's."""
    if name:
        log.warning("%s %s", name, text)
