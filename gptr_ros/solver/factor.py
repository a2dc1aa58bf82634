"""What the solver asks of a measurement model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats, Ints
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


class Factor(ABC):
    """N measurements of one kind, sorted by time, each with m residuals.

    A factor sees interpolated states, never the knots or the group.
    """

    times: Floats
    parameters: Sequence[Parameter] = ()
    tracks: Sequence[int] = (0,)
    landmarks: Ints | None = None
    """The key of each measurement's landmark, if it has one."""
    needs_rates = False
    loss: Loss = Squared()

    @abstractmethod
    def evaluate(self, *inputs: Floats) -> Evaluation:
        """Residuals (N, m) in units of their σ, and one Jacobian (N, m, ·) for each input.

        The inputs are each track's poses at `times`, or its whole states if `needs_rates`, and then
        each parameter's value. With `landmarks`, their homogeneous points (N, 4) come last.
        """

    def condensed(self, curves: Sequence[Curve], values: Sequence[Floats]) -> Rows | None:
        """For a factor of very many measurements: far fewer rows that say the same, given its parameters' values."""
        return None
