"""Slide the window by Schur complement, and later smooth the knots that have left it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.solver.elimination import Conditionals
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.prior import Prior
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve, sandwich


class Departure(NamedTuple):
    """The knots that left in one slide, as a Gaussian conditioned on what stayed."""

    knots: Floats  # where they were linearized, with the first knot that stayed
    values: Floats
    gains: Floats
    spreads: Floats
    walk_gain: Floats  # undoes the parameters' random walk
    walk_spread: Floats


class Smoothed(NamedTuple):
    knots: Floats  # by knot, then track
    covariances: Floats
    cross_covariances: Floats


def marginalize(solution: Solution, count: int) -> tuple[Problem, Departure]:
    """Drop the oldest `count` knots. The factors of their intervals live on in the prior."""
    problem, linearized, elimination = solution.problem, solution.linearized, solution.elimination
    knots = linearized.knots[: count + 1]
    walks = np.concatenate([np.zeros(18 * len(problem.curves)), *[p.walk for p in problem.places]])
    noise = np.diag(walks * np.sqrt(count * problem.curve.model.dt))[:, walks > 0]
    prior, *walk = Prior(
        knots[-1], linearized.values, elimination.fronts[count], problem.prior.free_heading
    ).diffuse(noise)

    curves = tuple(
        Curve(c.model, float(c.knot_times[count]), c.knots[count:]) for c in problem.curves
    )
    gains, spreads = (
        elimination.conditionals.gains[:count],
        elimination.conditionals.spreads[:count],
    )
    return replace(problem, curves=curves, prior=prior), Departure(
        knots, linearized.values, gains, spreads, *walk
    )


def posterior_at(solution: Solution, knot: int) -> Problem:
    """One knot and the parameters alone, with all that the solution knows of them as their prior."""
    problem, elimination = solution.problem, solution.elimination
    later = Conditionals(
        elimination.conditionals.gains[knot:], elimination.conditionals.spreads[knot:]
    )
    information = np.linalg.inv(later.covariances(elimination.last_covariance).first)
    quadratic = np.pad((information + information.T) / 2, (0, 1))
    curves = tuple(
        Curve(c.model, float(c.knot_times[knot]), c.knots[knot : knot + 1]) for c in problem.curves
    )
    prior = Prior(problem.knots[knot], problem.values, quadratic, problem.prior.free_heading)
    return replace(problem, curves=curves, prior=prior)


def smooth(solution: Solution, departures: Iterable[Departure], departed: int) -> Smoothed:
    """Every knot given every measurement, by back-substitution through all that left before.

    `departures` come newest first, and hold `departed` knots in all.
    """
    values, joint = solution.problem.values, solution.covariances.first
    knots, covariances, cross = (
        np.pad(newest, [(departed, 0)] + [(0, 0)] * (newest.ndim - 1))
        for newest in (
            solution.problem.knots,
            solution.covariances.knots,
            solution.covariances.cross,
        )
    )
    size, end = covariances.shape[1], departed
    for old in departures:
        front = size + len(old.values)  # parameters that joined later come last
        reference = replace(solution.problem.prior, knot=old.knots[-1], values=old.values)
        error = old.walk_gain @ reference.error(knots[end], values[: len(old.values)])[0]
        joint = sandwich(old.walk_gain[:, :-1], joint[:front, :front]) + old.walk_spread
        conditionals = Conditionals(old.gains, old.spreads)
        steps, spread = conditionals.means(error)[:-1], conditionals.covariances(joint)

        part = slice(end - len(steps), end)
        moved = state.retract(old.knots[:-1].reshape(-1, 8, 3), steps.reshape(-1, 18))
        knots[part] = moved.reshape(old.knots[:-1].shape)
        covariances[part], cross[part] = spread.knots[:-1], spread.cross
        values, joint, end = old.values + error[size:], spread.first, part.start
    return Smoothed(knots, covariances, cross)
