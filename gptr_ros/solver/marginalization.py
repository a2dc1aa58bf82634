"""Slide the window by Schur complement, and later smooth the knots that have left it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.solver.elimination import Conditionals
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.prior import Prior
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve


class Departure(NamedTuple):
    """The knots and landmarks that left in one slide, as a Gaussian conditioned on what stayed."""

    knots: Floats  # where they were linearized, with the first knot that stayed
    values: Floats
    gains: Floats
    spreads: Floats
    ridings: Floats  # of the landmarks, on the first of these knots and on the last
    kept: Ints  # the values that stayed
    released: Ints  # the errors that walked or left, and how to get them back
    release_gain: Floats
    release_spread: Floats


class Smoothed(NamedTuple):
    knots: Floats  # by knot, then track
    covariances: Floats
    cross_covariances: Floats
    values: Floats  # of the watched parameter, at each knot
    value_covariances: Floats
    shared_covariances: Floats  # between the two


def marginalize(
    solution: Solution, count: int, spent: Sequence[int] = ()
) -> tuple[Problem, Departure]:
    """Drop the oldest `count` knots and the `spent` landmarks. Their factors live on in the prior."""
    problem, linearized, elimination = solution.problem, solution.linearized, solution.elimination
    knots, values, size = linearized.knots[: count + 1], problem.values, 18 * len(problem.curves)
    landmarks, quadratic = problem.landmarks, elimination.fronts[count]
    ridings = np.array([linearized.riding] * 2)
    if len(landmarks.keys):
        new_first = state.pose_of(knots[-1, 0])
        landmarks = landmarks.handed_over(linearized.first_pose, new_first)
        ridings[1] = landmarks.riding(linearized.values, new_first)
        steps = state.difference(problem.curve.knots[[0, count]], knots[[0, -1], 0])[:, :6]
        values = values - ridings[0] @ steps[0] + ridings[1] @ steps[1]
        quadratic = _sheared(quadratic, -ridings[1].T, slice(6), slice(size, -1))

    variances = np.zeros(len(values))
    for parameter, place in problem.places.items():
        variances[place] = parameter.walk**2 * count * problem.curve.model.dt
    if len(spent):
        variances[landmarks.columns[np.isin(landmarks.keys, spent)]] = np.inf
    released, kept = np.flatnonzero(variances), np.flatnonzero(variances < np.inf)
    prior = replace(problem.prior, knot=knots[-1], values=linearized.values, quadratic=quadratic)
    prior, *undo = prior.release(size + released, variances[released])

    curves = tuple(
        Curve(c.model, float(c.knot_times[count]), c.knots[count:]) for c in problem.curves
    )
    problem = Problem(curves, prior, values, problem.places, landmarks)
    gains, spreads = (part[:count] for part in vars(elimination.conditionals).values())
    departure = Departure(
        knots, linearized.values, gains, spreads, ridings, kept, size + released, *undo
    )
    return problem.keeping(kept) if len(spent) else problem, departure


def posterior_at(solution: Solution, knot: int) -> Problem:
    """One knot and the parameters alone, with all that the solution knows of them as their prior."""
    problem = solution.problem
    elimination = solution.elimination
    size = 18 * len(solution.problem.curves)
    later = Conditionals(*(part[knot:] for part in vars(elimination.conditionals).values()))
    kept = np.delete(np.arange(len(problem.values)), problem.landmarks.columns.ravel())
    curves = tuple(
        Curve(c.model, float(c.knot_times[knot]), c.knots[knot : knot + 1]) for c in problem.curves
    )
    rows, problem = np.r_[:size, size + kept], problem.keeping(kept)
    information = np.linalg.inv(later.covariances(elimination.last_covariance).first[rows][:, rows])
    quadratic = np.pad((information + information.T) / 2, (0, 1))
    prior = Prior(problem.knots[knot], problem.values, quadratic, problem.prior.free_heading)
    return replace(problem, curves=curves, prior=prior)


def smooth(
    solution: Solution, departures: Iterable[Departure], departed: int, watched: slice = slice(0)
) -> Smoothed:
    """Every knot given every measurement, by back-substitution through all that left before.

    `departures` come newest first, and hold `departed` knots in all. Before the `watched` values
    joined they stay as they then were, and before a track joined it is the first.
    """
    problem, elimination, spread = solution.problem, solution.elimination, solution.covariances
    values, size, end = problem.values, spread.knots.shape[1], departed
    newest = [problem.knots, spread.knots, spread.cross]
    newest += [
        np.array([x] * len(spread.knots))
        for x in (values[watched], spread.parameters[watched, watched])
    ]
    newest += [elimination.conditionals.shared(elimination.last_covariance, watched)]
    result = Smoothed(*(np.pad(x, [(departed, 0)] + [(0, 0)] * (x.ndim - 1)) for x in newest))
    border, pose = slice(size, None), slice(6)
    joint = _sheared(spread.first.copy(), solution.linearized.riding, border, pose)
    for old in departures:
        tracks = old.knots.shape[1]
        if 18 * tracks < size:
            rows = np.r_[: 18 * tracks, size : len(joint)]
            joint, size, border = joint[np.ix_(rows, rows)], 18 * tracks, slice(18 * tracks, None)
        watched = _place_before(old, watched)
        now = old.values.copy()
        now[old.kept] = values[: len(old.kept)]  # what joined later comes last
        reference = replace(problem.prior, knot=old.knots[-1], values=old.values)
        error, joint = _before_release(
            old, reference.error(result.knots[end, :tracks], now)[0], joint
        )
        error[border] -= old.ridings[1] @ error[pose]
        joint = _sheared(joint, -old.ridings[1], border, pose)

        conditionals = Conditionals(old.gains, old.spreads)
        steps, spread = conditionals.means(error)[:-1], conditionals.covariances(joint)
        part, values = slice(end - len(steps), end), old.values + error[border]
        moved = state.retract(old.knots[:-1].reshape(-1, 8, 3), steps.reshape(-1, 18))
        result.knots[part, :tracks] = moved.reshape(old.knots[:-1].shape)
        result.knots[part, tracks:] = result.knots[part, :1]
        result.covariances[part, :size, :size] = spread.knots[:-1]
        result.cross_covariances[part, :size, :size] = spread.cross
        if watched.stop:
            result.values[part] = values[watched]
            result.value_covariances[part] = spread.parameters[watched, watched]
            result.shared_covariances[part, :size] = conditionals.shared(joint, watched)[:-1]
        else:
            result.values[part] = result.values[end]
            result.value_covariances[part] = result.value_covariances[end]
        values, end = values + old.ridings[0] @ steps[0, pose], part.start
        joint = _sheared(spread.first, old.ridings[0], border, pose)
    return result


def _place_before(old: Departure, place: slice) -> slice:
    """Where some values stood before a slide took landmarks out. Nowhere if they joined after it."""
    if not 0 < place.stop <= len(old.kept):
        return slice(0)
    return slice(old.kept[place.start], old.kept[place.stop - 1] + 1)


def _before_release(old: Departure, error: Floats, later: Floats) -> tuple[Floats, Floats]:
    """The error and its covariance, with the walk undone and the landmarks that left brought back."""
    size, rows, gain = old.gains.shape[1], old.released, old.release_gain
    stayed, joint = np.append(np.arange(size), size + old.kept), np.zeros([len(error) - 1] * 2)
    joint[np.ix_(stayed, stayed)] = later[: len(stayed), : len(stayed)]
    error[rows] += gain @ error
    _sheared(joint, gain[:, :-1], rows, slice(None))
    joint[np.ix_(rows, rows)] += old.release_spread
    return error[:-1], joint


def _sheared(matrix: Floats, gain: Floats, target: slice | Ints, source: slice) -> Floats:
    """S M Sᵀ in place, where S adds `gain` times the `source` rows to the `target` rows."""
    if gain.any():
        matrix[target] += gain @ matrix[source]
        matrix[:, target] += matrix[:, source] @ gain.T
    return matrix
