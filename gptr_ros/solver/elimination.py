"""Block Cholesky along the chain of knots, in time linear in its length.

Knots are eliminated oldest first. One pass yields everything: after k knots, the form that is left
is their marginal prior; substituting backwards gives the step and the covariances; and the same
substitution, run later from a newer estimate, smooths knots that have left the window.

Cholesky's rounding does not depend on the scale of the variables, so the Δt⁻⁵ of the motion prior
needs no equilibration.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3
from gptr_ros.kernels.compiled import kernel


@dataclass(frozen=True)
class Covariances:
    knots: Floats
    cross: Floats  # between each knot and the next
    first: Floats  # the first knot and the parameters, jointly

    @property
    def parameters(self) -> Floats:
        size = self.knots.shape[1]
        return self.first[size:, size:]


@dataclass(frozen=True)
class Conditionals:
    """Knot k, given z = (knot k + 1, parameters), is gains[k] @ [z; 1] with covariance spreads[k]."""

    gains: Floats
    spreads: Floats

    def means(self, last: Floats) -> Floats:
        """Every knot's step, from that of the last knot and the parameters."""
        return _substitute_means(self.gains, last)

    def covariances(self, last: Floats) -> Covariances:
        return Covariances(*_substitute_covariances(self.gains, self.spreads, last))

    def shared(self, last: Floats, place: slice) -> Floats:
        """Each knot's covariance with some of the parameters."""
        size = self.gains.shape[1]
        columns = last[:, size:][:, place]
        shared = [columns[:size]]
        for gain in self.gains[::-1]:
            shared.append(gain[:, :size] @ shared[-1] + gain[:, size:-1] @ columns[size:])
        return np.array(shared[::-1])


@dataclass(frozen=True)
class Fronts:
    """`fronts[k]` is the form in (knot k, parameters, 1) that all earlier intervals leave.

    The pass itself needs only each knot's rows. The parameters' are summed on demand, in one product.
    """

    blocks: Floats
    prior: Floats
    knot_rows: Floats
    whitened: Floats  # each knot's coupling to its front

    def __getitem__(self, knot: int) -> Floats:
        knot, width = knot % len(self.knot_rows), len(self.prior)
        coupling = self.whitened[:knot].reshape(-1, width)
        return _front(self.blocks[:knot], self.prior, self.knot_rows[knot], coupling.T @ coupling)


class Elimination:
    def __init__(self, blocks: Floats, prior: Floats, damping: Floats) -> None:
        self.fronts, gains, spreads = eliminate(blocks, prior, damping)
        self.conditionals = Conditionals(gains, spreads)
        self._solve_last(damping)

    def _solve_last(self, damping: Floats) -> None:
        front = self.fronts[-1]
        front.flat[: -1 : len(front) + 1] += damping
        gradient = front[:-1, -1]
        self._root, failed = lapack.dpotrf(front[:-1, :-1].T)
        last = lapack.dpotrs(self._root, -gradient)[0] * (np.nan if failed else 1.0)
        self.knot_steps = self._steps_from(last)
        self.value_step = last[self.knot_steps.shape[1] :]
        # What the step should take off the cost; NaN if the system is not positive definite.
        self.decrease = -float(front[-1, -1] + gradient @ last) / 2

    def _steps_from(self, last: Floats) -> Floats:
        return self.conditionals.means(last)

    @cached_property
    def last_covariance(self) -> Floats:
        """Of the last knot and the parameters."""
        upper = lapack.dpotri(self._root)[0]
        return np.ascontiguousarray(upper + upper.T - np.diag(upper.diagonal()))

    @property
    def log_determinant(self) -> float:
        """Of the information matrix."""
        spreads = np.linalg.slogdet(self.conditionals.spreads)[1].sum()
        return float(2 * np.log(self._root.diagonal()).sum() - spreads)

    @cached_property
    def covariances(self) -> Covariances:
        return self.conditionals.covariances(self.last_covariance)


@kernel
def _inverse_factor(matrix: Floats2, size: int, damping: Floats1) -> Floats2:
    """L⁻¹, where L Lᵀ is the damped leading block of the matrix."""
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = total * inverse[j, j] if j < i else np.sqrt(total + damping[i])
        inverse[i, i] = pivot = 1.0 / lower[i, i]
        for j in range(i):
            entry = lower[i, j] * pivot
            for c in range(j + 1):
                inverse[i, c] -= entry * inverse[j, c]
    return inverse


def eliminate(blocks: Floats, prior: Floats, damping: Floats) -> tuple[Fronts, Floats, Floats]:
    knot_rows, whitened, gains, spreads = _eliminate(blocks, prior, damping)
    return Fronts(blocks, prior, knot_rows, whitened), gains, spreads


@kernel
def _eliminate(
    blocks: Floats3, prior: Floats2, damping: Floats1
) -> tuple[Floats3, Floats3, Floats3, Floats3]:
    count, front = len(blocks), len(prior)
    size = blocks.shape[1] - front
    rows, spreads = np.empty((count + 1, size, front)), np.empty((count, size, size))
    whitened, gains = np.empty((count, size, front)), np.empty((count, size, front))
    pivot, coupling = np.empty((size, size)), np.empty((size, front))
    for i in range(size):
        for j in range(front):
            rows[0, i, j] = prior[i, j]
    for k in range(count):
        for i in range(size):
            for j in range(size):
                pivot[i, j] = blocks[k, i, j] + rows[k, i, j]
                coupling[i, j] = -blocks[k, i, size + j]
            for j in range(size, front):
                coupling[i, j] = -blocks[k, i, size + j] - rows[k, i, j]
        inverse = _inverse_factor(pivot, size, damping)
        np.dot(inverse, coupling, whitened[k])
        np.dot(inverse.T, whitened[k], gains[k])
        np.dot(inverse.T, inverse, spreads[k])
        for i in range(size):
            for j in range(size):
                pivot[i, j] = whitened[k, j, i]
        np.dot(pivot, whitened[k], coupling)
        for i in range(size):
            for j in range(front):
                rows[k + 1, i, j] = blocks[k, size + i, size + j] - coupling[i, j]
    return rows, whitened, gains, spreads


@kernel
def _front(blocks: Floats3, prior: Floats2, knot_rows: Floats2, explained: Floats2) -> Floats2:
    """It is written over `explained`, from the upper triangles alone."""
    (size, width), front = knot_rows.shape, explained
    for i in range(size):
        for j in range(width):
            front[i, j] = knot_rows[i, j]
    for i in range(size, width):
        row, given = front[i, i:], prior[i, i:]
        for j in range(len(row)):
            row[j] = given[j] - row[j]
        for k in range(len(blocks)):
            own = blocks[k, size + i, size + i :]
            for j in range(len(row)):
                row[j] += own[j]
    for i in range(width):
        for j in range(i):
            front[i, j] = front[j, i]
    return front


@kernel
def _substitute_means(gains: Floats3, last: Floats1) -> Floats2:
    count, size, front = gains.shape
    steps = np.empty((count + 1, size))
    for i in range(size):
        steps[count, i] = last[i]
    for k in range(count - 1, -1, -1):
        for i in range(size):
            total = gains[k, i, front - 1]
            for j in range(front - 1):
                total += gains[k, i, j] * (steps[k + 1, j] if j < size else last[j])
            steps[k, i] = total
    return steps


@kernel
def _substitute_covariances(
    gains: Floats3, spreads: Floats3, last: Floats2
) -> tuple[Floats3, Floats3, Floats2]:
    count, size, front = gains.shape
    knots, cross = np.empty((count + 1, size, size)), np.empty((count, size, size))
    joint = np.zeros((front, front))  # the constant one has no variance
    for i in range(front - 1):
        for j in range(front - 1):
            joint[i, j] = last[i, j]
            if i < size and j < size:
                knots[count, i, j] = last[i, j]
    for k in range(count - 1, -1, -1):
        shared = np.dot(gains[k], joint)
        own = np.dot(shared, gains[k].T)
        for i in range(size):
            for j in range(size):
                cross[k, i, j] = shared[i, j]
                joint[i, j] = knots[k, i, j] = 0.5 * (own[i, j] + own[j, i]) + spreads[k, i, j]
            for j in range(size, front):
                joint[i, j] = joint[j, i] = shared[i, j]
    return knots, cross, joint[:-1, :-1].copy()
