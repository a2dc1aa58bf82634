"""Levenberg–Marquardt. A batch problem and each step of the sliding window are one call to `solve`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import EstimationError
from gptr_ros.solver.elimination import Covariances, Elimination
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.normal_equations import linearize
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.curve import sandwich

# Damping by the Hessian's diagonal, which the motion prior dominates, would freeze every smooth
# motion. Steps are measured against physical sizes instead: 1 rad and 1 m, and their change in 0.1 s.
_KNOT_METRIC = np.repeat([1.0, 1e-2, 1e-4], 6)
_LEAST_DAMPING = 1e-6


@dataclass(frozen=True)
class Solution:
    """The estimate, and the undamped factorization at `linearized`, which is at most a step away."""

    problem: Problem
    linearized: Problem
    elimination: Elimination
    cost: float
    iterations: int

    @property
    def covariances(self) -> Covariances:
        return self.elimination.covariances

    def covariance(self, *parameters: Parameter) -> Floats:
        """Jointly, of one or several."""
        places, size = self.problem.places, 18 * len(self.problem.curves)
        if len(parameters) == 1 and (place := places.get(parameters[0])):
            return self.elimination.last_covariance[size:, size:][place, place]
        covariance = np.diag(np.concatenate([parameter.sigma for parameter in parameters]) ** 2)
        is_known = np.concatenate([np.full(len(p.sigma), p in places) for p in parameters])
        if is_known.any():
            rows = size + np.r_[tuple(places[p] for p in parameters if p in places)]
            covariance[np.ix_(is_known, is_known)] = self.elimination.last_covariance[
                np.ix_(rows, rows)
            ]
        return covariance

    def state_covariances(self, times: Floats, track: int = 0) -> Floats:
        own = slice(18 * track, 18 * track + 18)
        knots, cross = self.covariances.knots[:, own, own], self.covariances.cross[:, own, own]
        return self.problem.curves[track].covariances(times, knots, cross)

    def shared_covariances(self, times: Floats, parameter: Parameter) -> Floats:
        """(N, 18, ·): between the first track's states and a parameter."""
        elimination, curve = self.elimination, self.problem.curve
        shared = elimination.conditionals.shared(
            elimination.last_covariance, self.problem.places[parameter]
        )[:, :18]
        k = curve.intervals(times)
        pairs = np.hstack([shared[k], shared[np.minimum(k + 1, len(shared) - 1)]])
        return curve.jacobians(times) @ pairs

    def predicted(self, factor: Factor) -> tuple[Floats, Floats]:
        """The residuals of a factor on the first track that is not in this solution, and their covariances."""
        problem = self.problem
        residuals, (by_state, *by_parameters) = problem.evaluate(factor)[1]
        size = by_state.shape[2]
        spread = sandwich(by_state, self.state_covariances(factor.times)[:, :size, :size])
        by_values = np.zeros((*residuals.shape, len(problem.values)))
        for parameter, jacobian in zip(factor.parameters, by_parameters, strict=True):
            if place := problem.places.get(parameter):
                by_values[..., place] = jacobian
                shared = by_state @ self.shared_covariances(factor.times, parameter)[:, :size]
                cross = shared @ np.swapaxes(jacobian, 1, 2)
                spread += cross + np.swapaxes(cross, 1, 2)
        first = 18 * len(problem.curves)
        return residuals, spread + sandwich(
            by_values, self.elimination.last_covariance[first:, first:]
        )


class System(Protocol):
    """Normal equations."""

    @property
    def problem(self) -> Problem: ...

    @property
    def cost(self) -> float: ...

    def eliminated(self, damping: Floats) -> Elimination: ...


def solve(
    problem: Problem, factors: Sequence[Factor], iterations: int = 50, tolerance: float = 1e-4
) -> Solution:
    """Stops at a step that promises less than `tolerance`, in units of χ²/2, and takes it on trust.

    Steps are Gauss–Newton's until one fails.
    """
    return minimize(problem, lambda at, _: linearize(at, factors), iterations, tolerance)


def minimize(
    problem: Problem,
    system_at: Callable[[Problem, Floats], System],
    iterations: int,
    tolerance: float,
) -> Solution:
    """`system_at` is also told the damping that its system will be asked for first."""
    metric = np.ones(len(problem.values))
    for parameter, place in problem.places.items():
        metric[place] = parameter.sigma**-2
    metric = np.concatenate([*[_KNOT_METRIC] * len(problem.curves), metric])
    system, damping = system_at(problem, 0 * metric), 0.0
    for iteration in range(1, iterations + 1):
        step = system.eliminated(damping * metric)
        if not math.isfinite(step.decrease):
            damping = max(100 * damping, _LEAST_DAMPING)
            continue
        candidate = system.problem.retract(step.knot_steps, step.value_step)
        if step.decrease < tolerance:
            undamped = _undamped(system, metric) if damping else step
            return Solution(
                candidate, system.problem, undamped, system.cost - step.decrease, iteration
            )
        trial = system_at(candidate, damping / 5 * metric)
        if trial.cost < system.cost:
            system, damping = trial, damping / 5
        else:
            damping = max(4 * damping, _curvature(step, metric))
    return Solution(
        system.problem, system.problem, _undamped(system, metric), system.cost, iterations
    )


def _curvature(step: Elimination, metric: Floats) -> float:
    """The damping that would about halve this step."""
    size = step.knot_steps.shape[1]
    length = (step.knot_steps**2 @ metric[:size]).sum() + step.value_step**2 @ metric[size:]
    return float(2 * step.decrease / length)


def _undamped(system: System, metric: Floats) -> Elimination:
    """Damps only as much as rounding demands, where a direction is all but unknown."""
    for damping in 0.0, _LEAST_DAMPING, 1e-4, 1e-2:
        elimination = system.eliminated(damping * metric)
        if math.isfinite(elimination.decrease):
            return elimination
    raise EstimationError(
        "The measurements no longer determine the motion. "
        "Look for a long gap or absurd values in the input, or raise trajectory.knot_spacing."
    )
