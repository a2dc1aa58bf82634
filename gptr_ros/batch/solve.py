"""The public batch solve: a guess and factors in, a trajectory and parameters with their σ out."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.errors import InputError
from gptr_ros.factors.pose import Pose
from gptr_ros.solver import levenberg_marquardt
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.jacobian_check import check_jacobians
from gptr_ros.solver.linked import linearize_linked
from gptr_ros.solver.normal_equations import linearize
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory.interpolation import ON_A_KNOT
from gptr_ros.trajectory.trajectory import Trajectory

_SETTLED = (
    0.02  # χ²/2 that a further step may promise: it moves nothing by more than a fifth of its σ
)
_LONGEST_EXTENSION = 60.0  # seconds that the guess is propagated to reach a factor's times
_WRONG = 0.02  # the share by which a Jacobian may be off, as an approximate one is
_HELD = 1e-4  # σ in radians and metres, of what no factor reads
_FAR = 10.0  # metres that the first knot may move before its prior is centred anew


class BatchSolution:
    """From `solve`."""

    trajectory: Trajectory
    converged: bool
    message: str
    """Why it has not converged, or which Jacobian is wrong. Empty if all is well."""
    iterations: int
    cost: float
    """Half the sum of the squared residuals under their losses, the priors' included."""
    log_likelihood: float
    """Of the residuals in units of σ, with the trajectory and the parameters integrated out.

    To compare σ, subtract the sum of their logarithms.
    """

    def __init__(self, solution: levenberg_marquardt.Solution) -> None:
        self._solution, self.iterations, self.cost = solution, solution.iterations, solution.cost

    @property
    def problem(self) -> Problem:
        """For this package's own use."""
        return self._solution.problem

    def value(self, parameter: Parameter) -> Floats:
        return self._solution.problem.value(self._known(parameter)).copy()

    def covariance(self, *parameters: Parameter) -> Floats:
        """Jointly, of one or several."""
        return self._solution.covariance(*map(self._known, parameters)).copy()

    def sigma(self, parameter: Parameter) -> Floats:
        return np.sqrt(self.covariance(parameter).diagonal())

    def residuals(self, factor: Factor) -> Floats:
        """At the solution, of any factor."""
        return self._solution.problem.residuals(_with_float_times(factor))

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        return f"BatchSolution({outcome} after {self.iterations} iterations, cost {self.cost:.6g})"

    def _known(self, parameter: Parameter) -> Parameter:
        if parameter.free and parameter not in self._solution.problem.places:
            raise InputError(
                f"No factor of this solve lists the parameter {parameter.name!r} among its `parameters`."
            )
        return parameter


def solve(
    guess: Trajectory | BatchSolution,
    factors: Sequence[Factor],
    *,
    iterations: int = 100,
    tolerance: float = 1e-4,
) -> BatchSolution:
    """The most likely trajectory and parameters. The factors' times are seconds from the guess's `start_ns`.

    The guess gives the knots and the motion prior, and is no measurement. What no factor reads stays as it is there,
    with a large σ. It stops once a step promises less than `tolerance` of cost. If it stalls, it warns.
    An earlier solution as the guess also gives the parameters' first values.
    """
    earlier, guess = (
        (guess.problem, guess.trajectory) if isinstance(guess, BatchSolution) else (None, guess)
    )
    if not isinstance(guess, Trajectory):
        raise InputError(
            f"The guess must be a Trajectory, not {type(guess).__name__}. Trajectory.fit makes one."
        )
    factors = [
        f
        for f in map(_with_float_times, [factors] if isinstance(factors, Factor) else factors)
        if len(f.times)
    ]
    problem = _problem(guess, factors)
    if earlier:
        problem = replace(problem, values=np.concatenate([[], *map(earlier.value, problem.places)]))
    is_unread, count = _examine(problem, factors)
    curve = problem.curve
    holding = [
        Pose(curve.knot_times, curve.knots[:, :4].copy(), np.where(is_unread, _HELD, np.inf))
    ]
    all_factors = [*factors, *holding * bool(is_unread.any())]
    system_at = linearize_linked if any(f.linked_times is not None for f in factors) else linearize

    def minimized(problem: Problem) -> levenberg_marquardt.Solution:
        return levenberg_marquardt.minimize(
            problem, lambda at, _: system_at(at, all_factors), iterations, tolerance
        )

    found = minimized(problem)
    if math.dist(found.problem.first_pose[:3, 3], problem.first_pose[:3, 3]) > _FAR:
        found = minimized(found.problem.restarted(found.problem.curves))

    solution = BatchSolution(found)
    unknown = np.diag(np.tile(is_unread, 3) * START_SIGMA**2)
    covariances = found.covariances
    solution.trajectory = guess._with_knots(
        found.problem.curve.knots,
        covariances.knots + unknown,
        covariances.cross + unknown * (np.arange(18) < 6),
    )
    solution.converged = found.elimination.decrease < max(_SETTLED, tolerance)
    solution.log_likelihood = _log_likelihood(found, count)
    stalled = "" if solution.converged else _why_stalled(found, iterations)
    solution.message = " ".join(
        filter(None, [stalled, *(_wrong_jacobian(found.problem, f) for f in factors)])
    )
    if solution.message:
        warnings.warn(solution.message, stacklevel=2)
    return solution


def _with_float_times(factor: Factor) -> Factor:
    if not isinstance(factor, Factor) or not hasattr(factor, "times"):
        raise InputError(
            f"{type(factor).__name__} is no factor. Give an instance of a subclass of Factor, with `times`."
        )
    factor = copy.copy(factor)
    factor.times = np.array(factor.times, dtype=float, ndmin=1)
    if factor.linked_times is not None:
        factor.linked_times = np.array(factor.linked_times, dtype=float, ndmin=1)
    return factor


def _problem(guess: Trajectory, factors: Sequence[Factor]) -> Problem:
    curve, end = guess._curve, guess.knot_spacing
    for factor in factors:
        times = (
            factor.times
            if factor.linked_times is None
            else np.append(factor.times, factor.linked_times)
        )
        name = type(factor).__name__
        if times.ndim != 1 or len(times) != len(factor.times) * (
            1 + (factor.linked_times is not None)
        ):
            raise InputError(
                f"{name} must have one time for each measurement, and as many `linked_times` if any."
            )
        if not -ON_A_KNOT <= times.min() <= times.max() < curve.end + _LONGEST_EXTENSION:
            raise InputError(
                f"{name}'s times run from {times.min():.6g} to {times.max():.6g}, and the guess's from 0 to "
                f"{curve.end:.6g}. Give seconds from its start_ns."
            )
        end = max(end, times.max())
    parameters = [parameter for factor in factors for parameter in factor.parameters]
    for parameter in parameters:
        if parameter.free and not ((parameter.sigma > 0) & np.isfinite(parameter.sigma)).all():
            raise InputError(
                f"The σ of {parameter.name!r} must be all zero, or all positive and finite."
            )
    return Problem.starting_from([curve], START_SIGMA, parameters).extended(end)


def _examine(problem: Problem, factors: Sequence[Factor]) -> tuple[Bools, int]:
    """Which of the attitude and the position's three axes no factor reads, as six flags; and the count of residuals."""
    is_read, count, rng = np.zeros(6, bool), 0, np.random.default_rng(0)
    # At the guess itself a Jacobian may be zero by chance, as a lever arm's is while that is zero.
    shaken = problem.retract(
        *(
            rng.normal(0, 1e-3, shape)
            for shape in ((len(problem.curve.knots), 18), len(problem.values))
        )
    )
    for factor in factors:
        name, (states, (residuals, jacobians)) = type(factor).__name__, problem.evaluate(factor)
        shape = np.shape(residuals)
        if len(shape) != 2 or shape[0] != len(factor.times):
            raise InputError(
                f"{name}'s residuals have the shape {shape}, and need ({len(factor.times)}, m)."
            )
        sizes = [
            *(3 * each.shape[1] - 6 for each in states),
            *(len(p.initial) for p in factor.parameters),
        ]
        if (given := list(map(np.shape, jacobians))) != (
            needed := [(*shape, size) for size in sizes]
        ):
            raise InputError(f"{name}'s Jacobians have the shapes {given}, and need {needed}.")
        if not (
            is_finite := np.isfinite(np.dstack([residuals, *jacobians])).all(axis=(1, 2))
        ).all():
            raise InputError(
                f"{name} is not finite in row {is_finite.argmin()}, at the guess. Leave such rows out."
            )
        for by_state in shaken.evaluate(factor)[1][1][: len(states)]:
            is_read |= by_state.any(axis=(0, 1)).reshape(-1, 6).any(axis=0)
        count += residuals.size
    is_read[:3] = is_read[:3].any()
    return ~is_read, count


def _log_likelihood(solution: levenberg_marquardt.Solution, count: int) -> float:
    """By Laplace's approximation."""
    problem = solution.problem
    whitener = problem.curve.model.whitener()[:, 18:]
    of_priors = (len(problem.curve.knots) - 1) * np.linalg.slogdet(whitener)[1]
    of_priors += np.log(problem.prior.quadratic.diagonal()[:-1]).sum() / 2
    return float(
        of_priors
        - solution.cost
        - (solution.elimination.log_determinant + count * math.log(2 * math.pi)) / 2
    )


def _why_stalled(solution: levenberg_marquardt.Solution, most: int) -> str:
    left = (
        f"with {solution.elimination.decrease:.3g} of its cost of {solution.cost:.3g} still to gain"
    )
    if solution.iterations == most:
        return f"The solve has not converged in {most} iterations, {left}. Allow more, or give a better guess."
    return f"The solve has stalled, {left}. Look for a wrong Jacobian, or a residual that is not smooth."


def _wrong_jacobian(problem: Problem, factor: Factor) -> str:
    """One of the wrong sign can lead to a wrong σ, though the solve converges. Our own are checked by tests."""
    kind = type(factor)
    if kind.evaluate is Factor.evaluate or kind.evaluate.__module__.startswith("gptr_ros."):
        return ""
    try:
        check_jacobians(factor, problem.curve.states(factor.times), _WRONG)
    except InputError as error:
        return str(error)
    return ""
