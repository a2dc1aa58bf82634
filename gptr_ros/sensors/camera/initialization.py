"""Bundle adjustment of the start, from rival guesses of one camera's scale."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gptr_ros.sensors.camera.scale import OBSERVED
from gptr_ros.sensors.camera.tracks import Tracks
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution, solve
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

Factors = Callable[[], list[Factor]]  # all sensors', with the features that are in use

_EXTRA_LANDMARKS = 20  # over the usual number, as some tracks end before the start does
_MOST_ROUNDS = 8  # of gating and solving
_RIVAL_SCALES = 1 / 3, 3.0  # the solver finds its way from a factor of two
_SAME_VALLEY = np.log(1.5)  # a rival that ends this near has only gone down it faster
_MOST_PASSES = 5  # of triangulating and solving; two or three are usual
_ITERATIONS, _TOLERANCE = 12, 0.05  # the cost is a long, curved valley along the scale
_LOOSE_DEPTH = (
    20.0  # times the usual σ of a first depth; a hundred of the usual would fix the scale
)


def adjust(
    tracks: Tracks, problem: Problem, end: float, factors: Factors, looseness: float = 1.0
) -> Solution:
    """With new landmarks, triangulated from this motion. The prior must not know the old ones."""
    tracks.rows["used"][:] = False
    tracks.cast(problem, end)
    others = np.setdiff1d(np.arange(len(problem.values)), problem.landmarks.columns)
    problem = tracks.admit(problem.keeping(others), end, _EXTRA_LANDMARKS, looseness)
    for done in range(_MOST_ROUNDS):
        settled = tracks.gate(problem, -np.inf, end, first_round=not done)
        solution = solve(problem, factors(), iterations=6, tolerance=5.0)
        problem = solution.problem
        if settled:
            break
    return solution


def likeliest_scale(tracks: Tracks, problem: Problem, end: float, factors: Factors) -> Solution:
    """Adjust anew until the scale stands. Rivals share landmarks and features, so their costs compare."""
    rivals: tuple[float, ...] = _RIVAL_SCALES
    for _ in range(_MOST_PASSES):
        before = _travel(problem)
        problem = adjust(tracks, problem, end, factors, _LOOSE_DEPTH).problem
        same = factors()
        guesses = [problem, *(_scaled(problem, scale) for scale in rivals)]
        solutions = [solve(guess, same, _ITERATIONS, _TOLERANCE) for guess in guesses]
        best = min(solutions, key=lambda solution: solution.cost)
        problem = best.problem
        if abs(np.log(_travel(problem) / _travel(solutions[0].problem))) < _SAME_VALLEY:
            rivals = ()
        has_converged = best is solutions[0] and best.iterations < _ITERATIONS
        if has_converged and abs(_travel(problem) - before) < OBSERVED * before:
            break
    return best


def _travel(problem: Problem) -> float:
    return float(np.linalg.norm(problem.curve.knots[:, state.POSITION].std(axis=0)))


def _scaled(problem: Problem, scale: float) -> Problem:
    """The path and the scene grown about the first position, which the camera alone cannot tell."""
    knots, values, landmarks = problem.curve.knots.copy(), problem.values.copy(), problem.landmarks
    origin = knots[0, state.POSITION].copy()
    knots[:, state.POSITION] = origin + scale * (knots[:, state.POSITION] - origin)
    knots[:, state.VELOCITY] *= scale
    knots[:, state.ACCELERATION] *= scale
    values[landmarks.columns[:, 2]] /= scale
    anchors = landmarks.anchors.copy()
    anchors[:, :3, 3] *= scale
    return replace(
        problem,
        curves=(problem.curve.with_knots(knots),),
        values=values,
        landmarks=landmarks._replace(anchors=anchors),
    )
