"""Normal equations in which factors link far knots, so that they are no longer a chain.

Knots are eliminated as nodes of a graph, those with the fewest neighbours first, and the parameters last.
Takahashi's recursion then gives the covariance of any two nodes that the elimination has joined.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gptr_ros.arrays import Floats
from gptr_ros.solver.elimination import Covariances, Elimination
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.normal_equations import linearize
from gptr_ros.solver.problem import Problem

_BORDER = -1  # the node of the parameters and the constant one


@dataclass(frozen=True)
class LinkedEquations:
    problem: Problem
    forms: Sequence[tuple[Sequence[int], Floats]]
    """Each is [J r]ᵀ[J r] over some knots and then the border."""
    cost: float

    def eliminated(self, damping: Floats) -> Elimination:
        return _GraphElimination(self.forms, len(self.problem.curve.knots), damping)


def linearize_linked(problem: Problem, factors: Sequence[Factor]) -> LinkedEquations:
    """Of a problem with one track."""
    chain = linearize(problem, [factor for factor in factors if factor.linked_times is None])
    forms: list[tuple[Sequence[int], Floats]] = [((0,), chain.prior)]
    forms += [((k, k + 1), block) for k, block in enumerate(chain.blocks)]
    curve, cost = problem.curve, chain.cost
    for factor in (factor for factor in factors if factor.linked_times is not None):
        assert factor.linked_times is not None
        rows = problem.rows(factor)
        ends = [np.minimum(times, curve.end) for times in (factor.times, factor.linked_times)]
        columns = [
            by_state @ curve.jacobians(times)[:, : by_state.shape[2]]
            for times, by_state in zip(ends, rows.jacobians, strict=False)
        ]
        border = np.zeros((*rows.residuals.shape, len(problem.values) + 1))
        border[..., -1] = rows.residuals
        for parameter, jacobian in zip(factor.parameters, rows.jacobians[2:], strict=True):
            if place := problem.places.get(parameter):
                border[..., place] += jacobian
        whole = np.concatenate([*columns, border], axis=2) * np.sqrt(rows.weights)[:, None, None]
        last = len(curve.knots) - 1
        for a, b, jacobian in zip(*map(curve.intervals, ends), whole, strict=True):
            forms.append(((a, min(a + 1, last), b, min(b + 1, last)), jacobian.T @ jacobian))
        cost += rows.cost
    return LinkedEquations(problem, forms, cost)


class _GraphElimination(Elimination):
    """It gives the step and the covariances, and no marginal priors."""

    def __init__(
        self, forms: Sequence[tuple[Sequence[int], Floats]], count: int, damping: Floats
    ) -> None:
        self._count, self._width = count, len(damping) - 18 + 1
        self._blocks: dict[int, dict[int, Floats]] = defaultdict(dict)
        for knots, form in forms:
            self._add([*map(int, knots), _BORDER], form)
        self._blocks[_BORDER][_BORDER][-1, -1] = self._log_determinant = 0.0
        self._steps: list[tuple[int, list[int], Floats, Floats]] = []
        queue = [(len(self._blocks[k]), k) for k in range(count)]
        heapq.heapify(queue)
        while queue:
            degree, knot = heapq.heappop(queue)
            if knot in self._blocks and degree == len(self._blocks[knot]):
                for other in self._eliminate(knot, damping[:18])[:-1]:
                    heapq.heappush(queue, (len(self._blocks[other]), other))
        border = self._blocks[_BORDER][_BORDER]
        self._spread = self._inverse(border[:-1, :-1] + np.diag(damping[18:]))
        self.value_step = -self._spread @ border[:-1, -1]
        self.decrease = -float(border[-1, -1] + border[-1, :-1] @ self.value_step) / 2
        means = {_BORDER: np.append(self.value_step, 1.0)}
        for knot, others, gain, _ in reversed(self._steps):
            means[knot] = gain @ np.concatenate([means[other] for other in others])
        self.knot_steps = np.array([means[k] for k in range(count)])

    @property
    def log_determinant(self) -> float:
        return self._log_determinant

    @cached_property
    def last_covariance(self) -> Floats:
        return self._with_border(self._count - 1)

    @cached_property
    def covariances(self) -> Covariances:
        known, knots = self._known, range(self._count)
        return Covariances(
            np.array([known[k, k] for k in knots]),
            np.array([known[k, k + 1] for k in knots[:-1]]),
            self._with_border(0),
        )

    @cached_property
    def _known(self) -> dict[tuple[int, int], Floats]:
        known = {(_BORDER, _BORDER): np.pad(self._spread, (0, 1))}
        for knot, others, gain, spread in reversed(self._steps):
            shared = gain @ np.block([[known[a, b] for b in others] for a in others])
            own = spread + shared @ gain.T
            known[knot, knot] = (own + own.T) / 2
            for other, columns in zip(others, self._spans(others), strict=True):
                known[knot, other], known[other, knot] = shared[:, columns], shared[:, columns].T
        return known

    def _with_border(self, knot: int) -> Floats:
        nodes = knot, _BORDER
        return np.block([[self._known[a, b] for b in nodes] for a in nodes])[:-1, :-1]

    def _eliminate(self, knot: int, damping: Floats) -> list[int]:
        """Returns its neighbours, with the border last."""
        row = self._blocks.pop(knot)
        spread = self._inverse(row.pop(knot) + np.diag(damping))
        others = sorted(row, reverse=True)
        coupling = np.hstack([row[other] for other in others])
        for other in others:
            del self._blocks[other][knot]
        self._add(others, coupling.T @ (gain := -spread @ coupling))
        self._steps.append((knot, others, gain, spread))
        return others

    def _inverse(self, matrix: Floats) -> Floats:
        """NaN unless it is positive definite."""
        if not len(matrix):
            return matrix
        root, failed = lapack.dpotrf(matrix)
        if failed:
            return np.full_like(matrix, np.nan)
        self._log_determinant += 2 * float(np.log(root.diagonal()).sum())
        upper = lapack.dpotri(root)[0]
        return np.asarray(upper + upper.T - np.diag(upper.diagonal()))

    def _add(self, nodes: Sequence[int], form: Floats) -> None:
        spans = self._spans(nodes)
        for a, rows in zip(nodes, spans, strict=True):
            blocks = self._blocks[a]
            for b, columns in zip(nodes, spans, strict=True):
                blocks[b] = blocks.get(b, 0.0) + form[rows, columns]

    def _spans(self, nodes: Sequence[int]) -> list[slice]:
        return [
            slice(18 * i, 18 * i + (self._width if n == _BORDER else 18))
            for i, n in enumerate(nodes)
        ]
