"""How well a LiDAR holds the estimate, and the words for it."""

import logging

import numpy as np

from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.lidar.degeneracy import Degeneracy
from gptr_ros.sensors.lidar.fit import Fit
from gptr_ros.sensors.lidar.recovery import Tracking
from gptr_ros.sensors.lidar.start_doubt import StartDoubt

log = logging.getLogger(__name__)

_FEW_MATCHES = 0.2  # the share of the points, below which that is a concern
_DOUBT = (
    0.7  # seconds for which a new map is not trusted, if nothing but a guess joins it to the old
)
_AGAIN = 30.0  # seconds within which a second loss is no accident
_WORTH_A_WARNING = 0.5  # seconds of degeneracy


class Status:
    def __init__(
        self, name: str, degeneracy: Degeneracy, start_doubt: StartDoubt, likely_cause: str
    ) -> None:
        self._name, self._degeneracy, self._likely_cause = name, degeneracy, likely_cause
        self._start_doubt, self._matches_few = start_doubt, False
        self._doubted_until = self._lost_at = -np.inf

    def judge(
        self, now: float, tracking: Tracking, fit: Fit, is_disputed: bool
    ) -> tuple[Condition, str]:
        name = self._name
        if tracking is Tracking.REJECTING or fit is Fit.BAD or now < self._doubted_until:
            text = f"the scans of {name} do not fit its map: {self._likely_cause}"
            return Condition.CONTRADICTED, text
        if tracking is Tracking.LOST:
            return Condition.ABSENT, f"{name} is lost, and is starting a new map"
        if tracking is Tracking.DROPOUT:
            return Condition.ABSENT, f"{name} has no usable points"
        if is_disputed:
            return Condition.WEAK, f"what {name} sees is moving, so the IMU is followed"
        if self._start_doubt:
            text = f"the scans of {name} disagree since its start: {self._likely_cause}"
            return Condition.WEAK, text
        if self._degeneracy:
            return Condition.WEAK, f"{name} is degenerate {self._degeneracy.describe()}"
        if fit is Fit.POOR:
            return Condition.WEAK, f"the scans of {name} fit its map poorly"
        if self._matches_few:
            return Condition.WEAK, f"few points of {name} match the map"
        return Condition.TRACKING, ""

    def note_matches(self, used: int, total: int) -> None:
        self._matches_few = used < _FEW_MATCHES * total

    def note_new_map(self, since: float, now: float, was_rejected: bool, has_imu: bool) -> None:
        """One blackout is covered by the covariance. Rejected scans are not, nor are losses over and over."""
        if was_rejected or (since < self._lost_at + _AGAIN and not has_imu):
            self._doubted_until = now + _DOUBT
        self._lost_at = now
        self._warn(
            "%s is lost, and is starting a new map, %.1f s into the data. "
            "The covariance keeps what the gap has cost.",
            self._name,
            since,
        )

    def note_degeneracy(self, now: float, seconds: float) -> None:
        degeneracy, before = self._degeneracy, self._degeneracy.seconds
        degeneracy.seconds += seconds
        if before < _WORTH_A_WARNING <= degeneracy.seconds:
            self._warn(
                "%s is degenerate %s, %.1f s into the data: no surface faces that way. "
                "The covariance grows unless another sensor holds it.",
                self._name,
                degeneracy.describe(),
                now,
            )

    def _warn(self, text: str, *values: object) -> None:
        """The LiDAR of a check's side run has no name, and its troubles are not the user's."""
        if self._name:
            log.warning(text, *values)
