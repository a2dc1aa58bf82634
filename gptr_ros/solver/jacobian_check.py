"""Check a factor's Jacobians against central differences."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.solver.factor import Factor
from gptr_ros.trajectory import state

_STEP = 1e-6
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
    values = [
        p.initial + 0.1 * np.minimum(p.sigma, 1) * rng.normal(size=p.initial.shape)
        for p in factor.parameters
    ]
    inputs, name = [*tracks, *values], type(factor).__name__
    jacobians = factor.evaluate(*_as_read(factor, inputs))[1]
    if len(jacobians) != len(inputs):
        raise InputError(
            f"{name} gives {len(jacobians)} Jacobians. It needs {len(inputs)}: the state's, and each parameter's."
        )
    worst = 0.0
    for i, given in enumerate(jacobians):
        expected = _differences(factor, inputs, i)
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
            np.abs(expected).max(), _STEP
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


def _as_read(factor: Factor, inputs: Sequence[Floats]) -> list[Floats]:
    rows, count = 8 if factor.needs_rates else 4, len(factor.tracks)
    return [*(np.ascontiguousarray(states[:, :rows]) for states in inputs[:count]), *inputs[count:]]


def _differences(factor: Factor, inputs: Sequence[Floats], which: int) -> Floats:
    """A row depends on its own state alone, so all rows are stepped at once."""
    own, is_state = inputs[which], which < len(factor.tracks)

    def residuals(step: Floats) -> Floats:
        moved = state.retract(own, np.tile(step, (len(own), 1))) if is_state else own + step
        return factor.evaluate(*_as_read(factor, [*inputs[:which], moved, *inputs[which + 1 :]]))[0]

    steps = np.eye(18 if factor.needs_rates else 6, 18) if is_state else np.eye(len(own))
    return np.stack(
        [(residuals(step) - residuals(-step)) / (2 * _STEP) for step in _STEP * steps], axis=-1
    )
