"""What a LiDAR does in a dropout, and when it sees again but no longer knows where in its map."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.pose import Pose
from gptr_ros.factors.stillness import Stillness
from gptr_ros.sensors.lidar.scan_times import ScanTimes
from gptr_ros.sensors.timeline import grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory import state

_RESTART_DURATION = 0.35  # seconds of scans that a new map is started from, at the least
_DROPOUT = 0.25  # seconds without a match, at the least; a slower LiDAR must have missed two scans
_LONGEST_SEARCHED = 1.5  # seconds of a dropout after which the old map is still searched
_COASTING = 3.0, 30.0, 3.0  # σ of ω, α and a
_SPEED_MARGIN, _COASTING_SPEEDS = 8.0, (3.0, 30.0)  # σ of v, in usual speeds and within these m/s
_LOST_TURN, _LOST_SHIFT = 0.35, 1.0  # σ in radians and metres, past which a match would be luck
_STEADY_ATTITUDE = 0.05  # σ in radians, below which a gyro has kept the attitude


class Tracking(Enum):
    MATCHING = auto()
    DROPOUT = auto()
    """No point has been matched for a while, and the estimate coasts."""
    REJECTING = auto()
    """Scans have been rejected. Each next one is tried on the map, until there are enough to start a new one."""
    LOST = auto()
    """Points have returned, too far from the prediction to be matched. They will start a new map."""


class Recovery:
    def __init__(self, scans: ScanTimes) -> None:
        self._scans, self._turn_sigma = scans, 0.0
        self.matched_until = np.inf
        self.unplaced_since = np.inf
        """From when the points wait for a new map."""
        self._is_lost = False

    def state(self, time: float) -> Tracking:
        if self.unplaced_since < np.inf:
            return Tracking.LOST if self._is_lost else Tracking.REJECTING
        return Tracking.DROPOUT if time > self._dropout_from else Tracking.MATCHING

    def coasting_factors(self, start: float, end: float, usual_speed: float) -> list[Factor]:
        """They keep a long guess finite, and let it come to rest rather than run away."""
        if (since := min(self._dropout_from, self.unplaced_since)) >= end:
            return []
        ticks = grid(max(start, since), end)
        speed = float(np.clip(_SPEED_MARGIN * usual_speed, *_COASTING_SPEEDS))
        return [Stillness(ticks, (_COASTING[0], speed, *_COASTING[1:]))] if len(ticks) else []

    def resume(self, time: float, pose_covariance: Floats, voxel: float) -> None:
        """Points return at `time`. The LiDAR is lost if its pose is too uncertain even for a search."""
        turn, shift = np.sqrt(np.abs(pose_covariance.diagonal()).reshape(2, 3).max(axis=1))
        is_far = turn > _LOST_TURN or shift > max(_LOST_SHIFT, 2 * voxel)
        self._turn_sigma = turn
        if is_far and time - self.matched_until > _LONGEST_SEARCHED:
            self.lose(time)

    def lose(self, time: float) -> None:
        self.unplaced_since, self._is_lost = min(time, self.unplaced_since), True

    def reject(self, time: float, turn_sigma: float) -> None:
        self.unplaced_since, self._turn_sigma = min(time, self.unplaced_since), turn_sigma

    def accept(self, until: float) -> None:
        self.matched_until, self.unplaced_since = until, np.inf

    def can_restart(self, until: float) -> bool:
        since = self.unplaced_since
        return since < np.inf and until >= max(
            since + _RESTART_DURATION, self._scans.enough_by(since)
        )

    def restart(
        self, problem: Problem, find_motion: Callable[[Problem, float, Sequence[Factor]], Problem]
    ) -> Problem:
        """Find the motion in the new scans as at the start. An attitude that a gyro has kept stays."""
        curve, ticks = problem.curve, grid(problem.curve.start, problem.curve.end)
        if self._turn_sigma < _STEADY_ATTITUDE:
            held: list[Factor] = [Pose(ticks, curve.poses(ticks), np.repeat([0.003, 30.0], 3))]
            doubt = np.repeat([0, 10.0, 0, 1.0, 0, 0], 3)
        else:
            knots = state.at_rest(len(curve.knots))
            knots[:, :4] = curve.knots[0, :4]
            curve, held, doubt = curve.with_knots(knots), [], START_SIGMA
        found = find_motion(Problem.starting_from([curve], START_SIGMA), self.unplaced_since, held)
        self.unplaced_since, self.matched_until, self._is_lost = np.inf, curve.end, False
        return replace(problem.loosened(doubt), curves=found.curves)

    @property
    def _dropout_from(self) -> float:
        return self.matched_until + max(_DROPOUT, 2.5 * self._scans.period)


def unmeasured(start: float, end: float) -> list[Factor]:
    """Coasting factors for the time before a start's first scan, if that is long."""
    if end - start < _LONGEST_SEARCHED:
        return []
    return [Stillness(grid(start, end), (_COASTING[0], _COASTING_SPEEDS[0], *_COASTING[1:]))]
