"""Check a factor's Jacobians against central differences."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.solver.differences import central_differences
from gptr_ros.solver.factor import Factor
from gptr_ros.trajectory import state

_LEAST = 1e-6  # the size below which a Jacobian counts as zero
_STATE_PARTS = (
    "rotation",
    "position",
    "angular velocity",
    "velocity",
    "angular acceleration",
    "acceleration",
)


def check_jacobians(factor: Factor, states: Floats | None = None, tolerance: float = 1e-5) -> float:
    """Raises `InputError`, naming the first Jacobian that is wrong. Otherwise returns the largest relative error.

    It is checked at `states`, one for each of the factor's times, or else at seeded random ones, and with
    each parameter a little off its initial value.
    """
    rng, count = np.random.default_rng(0), len(factor.times)
    tracks = [
        state.retract(state.at_rest(count), rng.normal(0, 0.7, (count, 18)))
        if states is None
        else states
        for _ in factor.tracks
    ]
    if factor.linked_times is not None:
        tracks.append(state.retract(tracks[0], rng.normal(0, 0.3, (count, 18))))
    values = [
        p.initial + 0.1 * np.minimum(p.sigma, 1) * rng.normal(size=p.initial.shape)
        for p in factor.parameters
    ]
    rows, name = 8 if factor.needs_rates else 4, type(factor).__name__
    inputs = [*(np.ascontiguousarray(each[:, :rows]) for each in tracks), *values]
    jacobians = factor.evaluate(*inputs)[1]
    if len(jacobians) != len(inputs):
        raise InputError(
            f"{name} gives {len(jacobians)} Jacobians. It needs {len(inputs)}: the state's, and each parameter's."
        )
    worst = 0.0
    for i, given in enumerate(jacobians):
        expected = central_differences(
            lambda *at: factor.evaluate(*at)[0], inputs, i, i < len(tracks)
        )
        what = (
            "the state"
            if i < len(tracks)
            else f"the parameter {factor.parameters[i - len(tracks)].name!r}"
        )
        if np.shape(given) != expected.shape:
            raise InputError(
                f"{name}'s Jacobian by {what} has the shape {np.shape(given)}, and needs {expected.shape}."
            )
        errors = np.nan_to_num(np.abs(given - expected), nan=np.inf) / max(
            np.abs(expected).max(), _LEAST
        )
        worst = max(worst, float(errors.max()))
        if worst > tolerance:
            at = np.unravel_index(errors.argmax(), errors.shape)
            what = f"the {_STATE_PARTS[at[2] // 3]}" if i < len(tracks) else what
            raise InputError(
                f"{name}'s Jacobian by {what} is wrong: residual {at[1]} of row {at[0]} has {given[at]:.4g} "
                f"in column {at[2]}, and finite differences give {expected[at]:.4g}."
            )
    return worst
