"""What the solver asks of a measurement model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.solver.differences import central_differences
from gptr_ros.solver.losses import Loss, Squared
from gptr_ros.trajectory.curve import Curve


class Parameter:
    """A vector estimated beside the trajectory: a bias, a mount, an offset.

    `sigma` is the uncertainty of `initial`; zero holds the parameter fixed. `walk` is its random
    walk per √s. It is constant within a window, and drifts as the window slides.
    """

    def __init__(
        self, name: str, initial: ArrayLike, sigma: ArrayLike, walk: ArrayLike = 0.0, unit: str = ""
    ) -> None:
        self.name, self.unit = name, unit
        self.initial = np.array(initial, dtype=float, ndmin=1)
        self.sigma = np.zeros_like(self.initial) + sigma
        self.walk = np.zeros_like(self.initial) + walk
        self.free = bool(self.sigma.any())


Evaluation = tuple[Floats, Sequence[Floats]]


class Rows(NamedTuple):
    """A factor as the normal equations take it: an `Evaluation` at these times and states, and its loss."""

    times: Floats
    states: Sequence[Floats]
    residuals: Floats
    jacobians: Sequence[Floats]
    weights: Floats
    cost: float


class Factor:
    """N measurements of one kind, sorted by time, each with m residuals.

    A factor sees interpolated states, never the knots or the group. It defines `residuals`, which is then
    differentiated numerically, or `evaluate`, which gives the Jacobians too.
    """

    times: Floats
    parameters: Sequence[Parameter] = ()
    tracks: Sequence[int] = (0,)
    landmarks: Ints | None = None
    """The key of each measurement's landmark, if it has one."""
    linked_times: Floats | None = None
    """A second time for each measurement, whose pose or state is the next input. Only a batch `solve` takes these."""
    needs_rates = False
    loss: Loss = Squared()

    def residuals(self, *inputs: Floats) -> Floats:
        """(N, m), in units of their σ, from the inputs of `evaluate`."""
        if type(self).evaluate is Factor.evaluate:
            raise InputError(f"{type(self).__name__} must define `residuals` or `evaluate`.")
        return self.evaluate(*inputs)[0]

    def evaluate(self, *inputs: Floats) -> Evaluation:
        """Residuals (N, m) in units of their σ, and one Jacobian (N, m, ·) for each input.

        The inputs are each track's poses at `times`, or its whole states if `needs_rates`, and then
        each parameter's value. With `landmarks`, their homogeneous points (N, 4) come last.
        """
        count = len(inputs) - len(self.parameters) - (self.landmarks is not None)

        def residuals(*moved: Floats) -> Floats:
            values = np.asarray(self.residuals(*moved), dtype=float)
            return values[:, None] if values.ndim == 1 else values

        jacobians = [
            central_differences(residuals, inputs, i, is_state=i < count)
            for i in range(len(inputs))
        ]
        return residuals(*inputs), jacobians

    def condensed(self, curves: Sequence[Curve], values: Sequence[Floats]) -> Rows | None:
        """For a factor of very many measurements: far fewer rows that say the same, given its parameters' values."""
        return None
