"""Linearize factors into one dense block an interval.

A block is the form [J r]ᵀ[J r] over the interval's two knots, the parameters and a constant one.
Measurements are summed in the interval's local variables, which are carried to the knots once.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3, Ints, Ints1
from gptr_ros.compiled import kernel
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem

_ROWS_AT_ONCE = 1536  # few enough to stay in the cache between chaining and summing
_ROWS_IN_A_PRODUCT = 128  # BLAS is fastest while a product skips its packing step


@dataclass(frozen=True)
class NormalEquations:
    problem: Problem
    blocks: Floats
    prior: Floats
    cost: float


def linearize(problem: Problem, factors: Iterable[Factor]) -> NormalEquations:
    """The problem's prior, each track's motion prior, and factors timed within the knots."""
    size = 36 * len(problem.curves) + len(problem.values) + 1
    blocks = np.zeros((len(problem.curve.knots) - 1, size, size))
    first_knot = np.array([curve.knots[0] for curve in problem.curves])
    prior, cost = problem.prior.linearize(first_knot, problem.values)
    for factor in factors:
        if len(factor.times):
            cost += accumulate(problem, factor, blocks)
    for track, curve in enumerate(problem.curves):
        variables = curve.variables[:-6].reshape(-1, 36)
        columns = _track_columns(problem, track)
        cost += _close_track(
            blocks, columns, curve.model.whitener(), variables, curve.local_by_knots
        )
    return NormalEquations(problem, blocks, prior, cost)


def accumulate(problem: Problem, factor: Factor, blocks: Floats) -> float:
    """Add a factor to blocks in local variables; returns its cost."""
    states, (residuals, jacobians) = problem.evaluate(factor)
    costs, weights = factor.loss(np.einsum("nm,nm->n", residuals, residuals))

    border = 36 * len(problem.curves)
    columns = [_track_columns(problem, track) for track in factor.tracks]
    tail = []
    for parameter, jacobian in zip(factor.parameters, jacobians[len(states) :], strict=True):
        if place := problem.places.get(parameter):
            columns.append(np.arange(border + place.start, border + place.stop))
            tail.append(jacobian)
    all_columns = np.concatenate([*columns, [blocks.shape[1] - 1]])
    last_columns = np.concatenate([*tail, residuals[..., None]], axis=2)
    intervals = np.minimum(problem.curve.intervals(factor.times), len(blocks) - 1)

    count, size = residuals.shape
    stride = max(_ROWS_AT_ONCE // size, 1)
    for first in range(0, count, stride):
        part = slice(first, first + stride)
        times = factor.times[part]
        rows = np.empty((len(times) * size, len(all_columns)))
        for i, track in enumerate(factor.tracks):
            by_state = np.ascontiguousarray(jacobians[i][part])
            problem.curves[track].chain(times, states[i][part], by_state, rows, 36 * i)
        _add_rows(rows, last_columns[part], weights[part], intervals[part], all_columns, blocks)
    return float(costs.sum()) / 2


def _track_columns(problem: Problem, track: int) -> Ints:
    """A block holds every track's first knot, then every track's second."""
    first = np.arange(18 * track, 18 * track + 18)
    return np.concatenate([first, first + 18 * len(problem.curves)])


@kernel
def _add_rows(
    rows: Floats2,
    last_columns: Floats3,
    weights: Floats1,
    intervals: Ints1,
    columns: Ints1,
    blocks: Floats3,
) -> None:
    """Finish the rows, weigh them, and add each interval's rowsᵀ rows to its block."""
    count, size, tail = last_columns.shape
    width, first = len(columns), 0
    gram, part = np.zeros((width, width)), np.empty((width, width))
    for n in range(count):
        root = np.sqrt(weights[n])
        for m in range(size):
            row = np.uintp(n * size + m)
            for c in range(tail):
                rows[row, width - tail + c] = last_columns[n, m, c]
            if root != 1.0:
                for c in range(width):
                    rows[row, c] *= root
        closing = n + 1 == count or intervals[n + 1] != intervals[n]
        if closing or (n + 1 - first) * size >= _ROWS_IN_A_PRODUCT:
            run, first = rows[first * size : (n + 1) * size], n + 1
            np.dot(run.T, run, part)
            for i in range(width):
                for j in range(width):
                    gram[i, j] += part[i, j]
        if closing:
            for i in range(width):
                for j in range(width):
                    blocks[intervals[n], columns[i], columns[j]] += gram[i, j]
            gram.fill(0.0)


@kernel
def _close_track(
    blocks: Floats3, columns: Ints1, whitener: Floats2, variables: Floats2, local_by_knots: Floats3
) -> float:
    """Add a track's motion prior, which is linear in its local variables, and change to its knots.

    Returns the prior's cost.
    """
    size, cost = blocks.shape[1], 0.0
    information, residuals = np.dot(whitener.T, whitener), np.dot(variables, whitener.T)
    gradients, change = np.dot(residuals, whitener), np.eye(size)
    for k in range(len(blocks)):
        block = blocks[k]
        for i in range(36):
            block[columns[i], size - 1] += gradients[k, i]
            block[size - 1, columns[i]] += gradients[k, i]
            for j in range(36):
                block[columns[i], columns[j]] += information[i, j]
                change[columns[i], columns[j]] = local_by_knots[k, i, j]
        block[size - 1, size - 1] = 0.0
        np.dot(change.T, np.dot(block, change), block)
        for i in range(18):
            cost += 0.5 * residuals[k, i] ** 2
    return cost
