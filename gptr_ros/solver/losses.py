"""Robust losses. Each maps squared residual norms s to ρ(s) and to the weights ρ′(s).

Scales are in units of the measurement's σ.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gptr_ros.arrays import Floats


class Loss(Protocol):
    def __call__(self, squares: Floats, /) -> tuple[Floats, Floats]: ...


class Squared:
    def __call__(self, squares: Floats) -> tuple[Floats, Floats]:
        return squares, np.ones_like(squares)


@dataclass(frozen=True)
class Huber:
    """Bounds a measurement's pull, and stays convex."""

    scale: float

    def __call__(self, squares: Floats) -> tuple[Floats, Floats]:
        weights = self.scale / np.maximum(np.sqrt(squares), self.scale)
        return squares * weights * (2 - weights), weights


@dataclass(frozen=True)
class Cauchy:
    """Lets go of a measurement that is far off. Each may have a scale of its own."""

    scale: float | Floats

    def __call__(self, squares: Floats) -> tuple[Floats, Floats]:
        ratios = 1 + squares * self.scale**-2.0
        return self.scale**2 * np.log(ratios), 1 / ratios
