"""What a LiDAR does when it sees nothing, and when it sees again but no longer knows where in its map."""

from dataclasses import replace

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.pose import Pose
from gptr_ros.factors.stillness import Stillness
from gptr_ros.sensors import lidar_start
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

NEW_START = 0.35  # seconds of scans
_DARK = 0.25  # seconds without a match
_COASTING = 3.0, 30.0, 30.0, 3.0  # σ of ω, v, α and a, which keep a long guess finite
_TOO_FAR = 0.35, 1.0  # σ in radians and metres, past which a match would be luck
_STEADY_ATTITUDE = 0.05
_ANYTHING = np.repeat([3.0, 100.0, 5.0, 30.0, 30.0, 10.0], 3)


class Recovery:
    def __init__(self) -> None:
        self.matched_until = np.inf
        self.lost_since = np.inf
        self._turn_sigma = 0.0

    @property
    def is_lost(self) -> bool:
        return self.lost_since < np.inf

    def is_dark(self, time: float) -> bool:
        return time > self.matched_until + _DARK

    def factors(self, start: float, end: float) -> list[Factor]:
        if not self.is_dark(end):
            return []
        return [Stillness(grid(max(start, self.matched_until + _DARK), end), _COASTING)]

    def judge(self, time: float, spread: Floats, voxel: float) -> None:
        """From the covariance of the pose at which new points begin."""
        turn, shift = np.sqrt(np.abs(spread.diagonal()).reshape(2, 3).max(axis=1))
        if self.is_dark(time) and (turn > _TOO_FAR[0] or shift > max(_TOO_FAR[1], 2 * voxel)):
            self.lost_since, self._turn_sigma = time, turn

    def restart(
        self, problem: Problem, chosen: Timeline, dense: Timeline, voxel: float, noise: float
    ) -> Problem:
        """Find the motion in the new scans as at the start. An attitude that a gyro has kept stays."""
        curve, ticks = problem.curve, grid(problem.curve.start, problem.curve.end)
        if self._turn_sigma < _STEADY_ATTITUDE:
            held: list[Factor] = [Pose(ticks, curve.poses(ticks), np.repeat([0.003, 30.0], 3))]
            doubt = np.repeat([0, 10.0, 0, 1.0, 0, 0], 3)
        else:
            knots = state.at_rest(len(curve.knots))
            knots[:, :4] = curve.knots[0, :4]
            curve, held, doubt = curve.with_knots(knots), [], _ANYTHING
        found = lidar_start.find_motion(
            Problem.starting_from([curve], _ANYTHING), chosen, dense, held, voxel, noise
        )
        self.lost_since, self.matched_until = np.inf, curve.end
        return replace(problem.loosened(doubt), curves=found.curves)
