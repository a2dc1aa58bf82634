"""What holds the estimate while no scan is placed, and how a new map is joined to it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gptr_ros.factors.pose import Pose
from gptr_ros.factors.stillness import Stillness
from gptr_ros.sensors.timeline import grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory import state

RESTART_DURATION = 0.35  # seconds of scans that a new map is started from, at the least
_COASTING = 3.0, 30.0, 3.0  # σ of ω, α and a
_SPEED_MARGIN, _COASTING_SPEEDS = 8.0, (3.0, 30.0)  # σ of v, in usual speeds and within these m/s
_STEADY_ATTITUDE = 0.05  # σ in radians, below which a gyro has kept the attitude


def coasting(start: float, end: float, usual_speed: float) -> list[Factor]:
    """They keep a long guess finite, and let it come to rest rather than run away."""
    if start >= end or not len(ticks := grid(start, end)):
        return []
    speed = float(np.clip(_SPEED_MARGIN * usual_speed, *_COASTING_SPEEDS))
    return [Stillness(ticks, (_COASTING[0], speed, *_COASTING[1:]))]


def restarted(
    problem: Problem, turn_sigma: float, find_motion: Callable[[Problem, Sequence[Factor]], Problem]
) -> Problem:
    """Find the motion in the new scans as at the start. An attitude that a gyro has kept stays."""
    curve, ticks = problem.curve, grid(problem.curve.start, problem.curve.end)
    if turn_sigma < _STEADY_ATTITUDE:
        held: list[Factor] = [Pose(ticks, curve.poses(ticks), np.repeat([0.003, 30.0], 3))]
        sigmas = np.repeat([0, 10.0, 0, 1.0, 0, 0], 3)
    else:
        knots = state.at_rest(len(curve.knots))
        knots[:, :4] = curve.knots[0, :4]
        curve, held, sigmas = curve.with_knots(knots), [], START_SIGMA
    found = find_motion(Problem.starting_from([curve], START_SIGMA), held)
    return replace(problem.loosened(sigmas), curves=found.curves * len(problem.curves))
