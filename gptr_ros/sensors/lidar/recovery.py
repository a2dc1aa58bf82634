"""What a LiDAR does in a dropout, and when it sees again but no longer knows where in its map."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.pose import Pose
from gptr_ros.factors.stillness import Stillness
from gptr_ros.sensors.lidar import initialization
from gptr_ros.sensors.lidar.points import PointBuffer
from gptr_ros.sensors.timeline import grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_RESTART_DURATION = 0.35  # seconds of scans that a new map is started from
_DROPOUT = 0.25  # seconds without a match
_COASTING = 3.0, 30.0, 30.0, 3.0  # σ of ω, v, α and a, which keep a long guess finite
_LOST_TURN, _LOST_SHIFT = 0.35, 1.0  # σ in radians and metres, past which a match would be luck
_STEADY_ATTITUDE = 0.05  # σ in radians, below which a gyro has kept the attitude
_ANY_STATE = np.repeat([3.0, 100.0, 5.0, 30.0, 30.0, 10.0], 3)


class Tracking(Enum):
    MATCHING = auto()
    DROPOUT = auto()
    """No point has been matched for a while, and the estimate coasts."""
    LOST = auto()
    """Points have returned, too far from the prediction to be matched. They will start a new map."""


class Recovery:
    def __init__(self) -> None:
        self.matched_until = np.inf
        self.lost_since = np.inf
        self._turn_sigma = 0.0

    @property
    def is_lost(self) -> bool:
        return self.lost_since < np.inf

    def state(self, time: float) -> Tracking:
        if time <= self.matched_until + _DROPOUT:
            return Tracking.MATCHING
        return Tracking.LOST if self.is_lost else Tracking.DROPOUT

    def coasting_factors(self, start: float, end: float) -> list[Factor]:
        if self.state(end) is Tracking.MATCHING:
            return []
        return [Stillness(grid(max(start, self.matched_until + _DROPOUT), end), _COASTING)]

    def resume(self, time: float, pose_covariance: Floats, voxel: float) -> None:
        """Points return at `time`. The LiDAR is lost if its pose is too uncertain to match them."""
        turn, shift = np.sqrt(np.abs(pose_covariance.diagonal()).reshape(2, 3).max(axis=1))
        if turn > _LOST_TURN or shift > max(_LOST_SHIFT, 2 * voxel):
            self.lost_since, self._turn_sigma = time, turn

    def can_restart(self, until: float) -> bool:
        return until > self.lost_since + _RESTART_DURATION

    def restart(self, problem: Problem, points: PointBuffer) -> Problem:
        """Find the motion in the new scans as at the start. An attitude that a gyro has kept stays."""
        curve, ticks = problem.curve, grid(problem.curve.start, problem.curve.end)
        if self._turn_sigma < _STEADY_ATTITUDE:
            held: list[Factor] = [Pose(ticks, curve.poses(ticks), np.repeat([0.003, 30.0], 3))]
            doubt = np.repeat([0, 10.0, 0, 1.0, 0, 0], 3)
        else:
            knots = state.at_rest(len(curve.knots))
            knots[:, :4] = curve.knots[0, :4]
            curve, held, doubt = curve.with_knots(knots), [], _ANY_STATE
        found = initialization.find_motion(
            Problem.starting_from([curve], _ANY_STATE), points, self.lost_since, curve.end, held
        )
        self.lost_since, self.matched_until = np.inf, curve.end
        return replace(problem.loosened(doubt), curves=found.curves)
