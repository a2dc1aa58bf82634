"""Jacobians by central differences. A row depends on its own state alone, so all rows are stepped at once."""

from collections.abc import Callable, Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.trajectory import state

_STEP = 1e-5  # in radians, metres and so on; coordinates as large as UTM's keep four digits of it
_TURNS = rigid.rotation_from_vector(_STEP * np.eye(3))


def central_differences(
    residuals: Callable[..., Floats], inputs: Sequence[Floats], which: int, is_state: bool
) -> Floats:
    """(N, m, ·), by one of the inputs: poses or states, or else a vector."""
    own = inputs[which]

    def at(column: int, sign: int) -> Floats:
        moved = own.copy()
        if not is_state:
            moved[..., column] += sign * _STEP
        elif column < 3:
            turn = _TURNS[column] if sign > 0 else _TURNS[column].T
            moved[:, state.ROTATION] = (own[:, state.ROTATION].reshape(-1, 3) @ turn).reshape(
                -1, 3, 3
            )
        else:
            moved[:, 2 + column // 3, column % 3] += sign * _STEP
        return residuals(*inputs[:which], moved, *inputs[which + 1 :])

    columns = 3 * own.shape[1] - 6 if is_state else own.shape[-1]
    return np.stack([at(i, 1) - at(i, -1) for i in range(columns)], axis=-1) / (2 * _STEP)
