"""Linearize factors into one dense block an interval.

A block is the form [J r]ᵀ[J r] over the interval's two knots, the parameters and a constant one.
Measurements are summed in the interval's local variables, which are carried to the knots once.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3, Ints, Ints1, Ints2
from gptr_ros.errors import InputError
from gptr_ros.kernels.compiled import kernel
from gptr_ros.solver.elimination import Elimination
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.curve import Curve

_ROWS_AT_ONCE = 1536  # few enough to stay in the cache between chaining and summing
_ROWS_IN_A_PRODUCT = 128  # BLAS is fastest while a product skips its packing step


@dataclass(frozen=True)
class NormalEquations:
    problem: Problem
    blocks: Floats
    prior: Floats
    cost: float

    def eliminated(self, damping: Floats) -> Elimination:
        return Elimination(self.blocks, self.prior, damping)


def linearize(problem: Problem, factors: Iterable[Factor]) -> NormalEquations:
    """The problem's prior, each track's motion prior, and factors timed within the knots."""
    prior, prior_cost = linearize_prior(problem)
    blocks, cost = linearize_intervals(problem, factors)
    return NormalEquations(problem, blocks, prior, prior_cost + cost)


def linearize_prior(problem: Problem) -> tuple[Floats, float]:
    first_knot = np.array([curve.knots[0] for curve in problem.curves])
    return problem.prior.linearize(first_knot, problem.values, problem.riding, problem.landmarks)


def linearize_intervals(problem: Problem, factors: Iterable[Factor]) -> tuple[Floats, float]:
    size = 36 * len(problem.curves) + len(problem.values) + 1
    blocks = np.zeros((len(problem.curve.knots) - 1, size, size))
    cost = sum(
        (accumulate(problem, factor, blocks) for factor in factors if len(factor.times)), 0.0
    )
    for track, curve in enumerate(problem.curves):
        residuals, jacobians = _motion_prior(curve, problem.prior.free_heading)
        columns = _columns(len(problem.curves), (track,))
        _close_track(blocks, columns, residuals, jacobians, curve.compute_local_by_knots())
        cost += float(np.vdot(residuals, residuals)) / 2
    return blocks, cost


def accumulate(problem: Problem, factor: Factor, blocks: Floats) -> float:
    """Add a factor to blocks in local variables; returns its cost."""
    if factor.linked_times is not None:
        raise InputError(
            f"{type(factor).__name__} links two times, which only a batch `solve` takes."
        )
    all_times, states, residuals, jacobians, weights, cost = problem.rows(factor)

    border, spans, tail = 36 * len(problem.curves), [], []
    for parameter, jacobian in zip(factor.parameters, jacobians[len(states) :], strict=False):
        if place := problem.places.get(parameter):
            spans.append((border + place.start, border + place.stop))
            tail.append(jacobian)
    spans.append((blocks.shape[1] - 1, blocks.shape[1]))
    all_columns = _columns(len(problem.curves), tuple(factor.tracks), tuple(spans))
    last_columns = np.concatenate([*tail, residuals[..., None]], axis=2)
    intervals = np.minimum(problem.curve.intervals(all_times), len(blocks) - 1)

    count, size = residuals.shape
    stride = max(_ROWS_AT_ONCE // size, 1)
    for first in range(0, count, stride):
        part = slice(first, first + stride)
        times = all_times[part]
        rows = np.empty((len(times) * size, len(all_columns)))
        for i, track in enumerate(factor.tracks):
            by_state = np.ascontiguousarray(jacobians[i][part])
            problem.curves[track].chain(times, states[i][part], by_state, rows, 36 * i)
        _add_rows(rows, last_columns[part], weights[part], intervals[part], all_columns, blocks)
        if factor.landmarks is not None:
            seen = problem.landmarks.rows_of(factor.landmarks[part])
            own = jacobians[-1][part] @ problem.points[1][seen] * np.sqrt(weights[part, None, None])
            places = border + problem.landmarks.columns[seen]
            _add_landmarks(rows, own, places, intervals[part], all_columns, blocks)
    return cost


def _motion_prior(curve: Curve, free_heading: bool) -> tuple[Floats, Floats]:
    """Each interval's residuals, and their Jacobian by its local variables, in which they are linear."""
    whitener = curve.model.whitener()
    residuals = curve.variables[:-6].reshape(-1, 36) @ whitener.T
    jacobians = whitener[None]  # one for all
    if free_heading and not (curve.model.se3 or curve.model.favours_a_heading):
        jacobians = np.repeat(jacobians, len(residuals), axis=0)
        # The jerk's residual is a world vector. Turning the world leaves its cost alone, yet JᵀJ would
        # count that as knowing the heading. So it is differentiated as if it turned with the body.
        up_in_body = curve.knots[:-1, None, 2]
        jacobians[:, 3::6, :3] = residuals[:, 4::6, None] * up_in_body
        jacobians[:, 4::6, :3] = -residuals[:, 3::6, None] * up_in_body
    return residuals, jacobians


@functools.lru_cache(maxsize=256)
def _columns(count: int, tracks: tuple[int, ...], spans: tuple[tuple[int, int], ...] = ()) -> Ints:
    """Those of some tracks, and then the `spans`. A block holds every track's first knot, then every track's second."""
    knots = [(18 * k, 18 * k + 18) for track in tracks for k in (track, track + count)]
    return np.concatenate([np.arange(*span) for span in (*knots, *spans)])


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
def _add_landmarks(
    rows: Floats2, own: Floats3, places: Ints2, intervals: Ints1, columns: Ints1, blocks: Floats3
) -> None:
    """Each measurement has three more columns, `own`, which stand at its landmark's `places`."""
    count, size, _ = own.shape
    for n in range(count):
        block = blocks[intervals[n]]
        for i in range(3):
            for c in range(len(columns)):
                total = 0.0
                for m in range(size):
                    total += own[n, m, i] * rows[n * size + m, c]
                block[places[n, i], columns[c]] += total
                block[columns[c], places[n, i]] += total
            for j in range(3):
                for m in range(size):
                    block[places[n, i], places[n, j]] += own[n, m, i] * own[n, m, j]


@kernel
def _close_track(
    blocks: Floats3, columns: Ints1, residuals: Floats2, jacobians: Floats3, local_by_knots: Floats3
) -> None:
    """Add a track's motion prior, and change from its local variables to its knots."""
    size = blocks.shape[1]
    rows, corner = np.empty((36, size)), np.empty((36, 36))
    for k in range(len(blocks)):
        jacobian = jacobians[k % len(jacobians)]
        block = blocks[k]
        change = local_by_knots[k]
        information = np.dot(jacobian.T, jacobian)
        for i in range(36):
            for j in range(size):
                rows[i, j] = block[columns[i], j]
            for row in range(18):
                rows[i, size - 1] += jacobian[row, i] * residuals[k, row]
            for j in range(36):
                rows[i, columns[j]] += information[i, j]
        changed = np.dot(change.T, rows)
        for i in range(36):
            for j in range(36):
                corner[i, j] = changed[i, columns[j]]
            for j in range(size):
                block[columns[i], j] = changed[i, j]
        for j in range(size):
            for i in range(36):
                block[j, columns[i]] = changed[i, j]
        both = np.dot(corner, change)
        for i in range(36):
            for j in range(36):
                block[columns[i], columns[j]] = both[i, j]
        block[size - 1, size - 1] = 0.0
