"""A batch too long to hold: linearize and eliminate it a stretch at a time, and keep the factorization on disk.

The result is that of `solve`. Only the knots and, if asked for, their covariances are ever whole in memory.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.disk import Spool
from gptr_ros.kernels.cores import shared_map
from gptr_ros.solver.elimination import Conditionals, Covariances, Elimination, eliminate
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution, minimize
from gptr_ros.solver.normal_equations import linearize_intervals, linearize_prior
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.curve import Curve

FactorsBetween = Callable[
    [float, float], Sequence[Factor]
]  # a span holds its start but not its end

_STRETCH = 100  # intervals, whose blocks fit in the processor's cache


def solve_in_stretches(
    problem: Problem, factors: FactorsBetween, iterations: int = 50, tolerance: float = 1e-4
) -> Solution:
    """The solution has covariances, but cannot be marginalized."""
    return minimize(problem, partial(_LongSystem, factors), iterations, tolerance)


def stretches(problem: Problem) -> Iterator[tuple[Problem, float, float]]:
    """Each with the span of time that it answers for."""
    times = problem.curve.knot_times
    for first in range(0, len(times) - 1, _STRETCH):
        last = first + _STRETCH
        curves = [
            Curve(c.model, float(times[first]), c.knots[first : last + 1]) for c in problem.curves
        ]
        yield (
            replace(problem, curves=tuple(curves)),
            float(times[first]) if first else -np.inf,
            float(times[last]) if last < len(times) - 1 else np.inf,
        )


class _LongSystem:
    """It keeps no blocks, so another damping costs another linearization."""

    def __init__(self, factors: FactorsBetween, problem: Problem, damping: Floats) -> None:
        self.problem, self._factors = problem, factors
        self._first = damping, _LongElimination(problem, factors, damping)
        self.cost = self._first[1].cost

    def eliminated(self, damping: Floats) -> Elimination:
        if np.array_equal(damping, self._first[0]):
            return self._first[1]
        return _LongElimination(self.problem, self._factors, damping)


class _LongElimination(Elimination):
    def __init__(self, problem: Problem, factors: FactorsBetween, damping: Floats) -> None:
        def linearized(stretch: tuple[Problem, float, float]) -> tuple[Floats, float]:
            return linearize_intervals(stretch[0], factors(*stretch[1:]))

        front, self.cost = linearize_prior(problem)
        self._spool = Spool()
        for blocks, cost in shared_map(linearized, stretches(problem)):
            self.fronts, *conditionals = eliminate(blocks, front, damping)
            self._spool.append(conditionals)
            front, self.cost = self.fronts[-1], self.cost + cost
        self._solve_last(damping)

    def _steps_from(self, last: Floats) -> Floats:
        parts: list[Floats] = []
        for conditionals in self._backwards():
            steps = conditionals.means(last)
            last = np.concatenate([steps[0], last[len(steps[0]) :]])
            parts.append(steps[:-1] if parts else steps)
        return np.concatenate(parts[::-1])

    @property
    def covariances(self) -> Covariances:
        """Made anew each time, and the caller's to change."""
        (end, size), joint = self.knot_steps.shape, self.last_covariance
        knots, cross = np.empty((end, size, size)), np.empty((end - 1, size, size))
        for conditionals in self._backwards():
            part = conditionals.covariances(joint)
            first = end - len(part.knots)
            knots[first:end], cross[first : end - 1] = part.knots, part.cross
            joint, end = part.first, first + 1
        return Covariances(knots, cross, joint)

    def _backwards(self) -> Iterator[Conditionals]:
        return (Conditionals(*record.read()) for record in reversed(self._spool.records))
