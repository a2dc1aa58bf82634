"""The knots' errors as a Markov chain, which neighbours' covariances define, with the drift as a random walk on top.

That is exact for a trajectory alone. Where a solve had parameters or linked two times, far knots share more.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve, sandwich

_ROUNDING = 1e-13  # of a correlation matrix's eigenvalues


@dataclass(frozen=True)
class Chain:
    curve: Curve
    covariances: Floats
    cross_covariances: Floats
    drifts: Floats

    @cached_property
    def _gains(self) -> Floats:
        """Knot k + 1 has this times the error of knot k, and noise of its own."""
        scales, values, vectors = _decomposed(self.covariances[:-1])
        whitener = np.swapaxes(vectors / scales[..., None], 1, 2)
        whitener *= np.where(values > _ROUNDING, np.maximum(values, _ROUNDING) ** -0.5, 0)[
            ..., None
        ]
        return np.swapaxes(whitener @ self.cross_covariances, 1, 2) @ whitener

    def of_two_poses(self, times: Floats) -> Floats:
        """The joint covariance, 12×12."""
        if times[0] > times[1]:
            return np.roll(self.of_two_poses(times[::-1].copy()), (6, 6), axis=(0, 1))
        curve, last = self.curve, len(self.curve.knots) - 1
        first, second = curve.intervals(times).tolist()
        by_knots = curve.jacobians(times)[:, :6].reshape(2, 6, 2, 18)
        shared = np.zeros((6, 6))
        for i, j in np.ndindex(2, 2):
            between = self._between(min(first + i, last), min(second + j, last))
            shared += by_knots[0, :, i] @ between @ by_knots[1, :, j].T
        own = curve.covariances(times, self.covariances, self.cross_covariances)[:, :6, :6]
        if times[0] == times[1]:
            shared = own[0]
        by_drift = state.by_world_motion(curve.states(times))[:, :6]
        # A drift that a closure or a map has taken back is the later pose's no more, but was the earlier one's.
        gained = _root(self.drifts[second] - self.drifts[first], signed=True)
        own[1] += sandwich(by_drift[1], gained @ gained.T)
        return np.block([[own[0], shared], [shared.T, own[1]]])

    def draw(self, count: int, rng: np.random.Generator) -> list[Floats]:
        """Each draw's knots."""
        noises = self.covariances.copy()
        noises[1:] -= self._gains @ self.cross_covariances
        errors = _root(noises) @ rng.normal(size=(len(noises), 18, count))
        for k, gain in enumerate(self._gains):
            errors[k + 1] += gain @ errors[k]
        steps = _root(np.diff(self.drifts, axis=0, prepend=0)) @ rng.normal(
            size=(len(noises), 6, count)
        )
        errors += state.by_world_motion(self.curve.knots) @ np.cumsum(steps, axis=0)
        return [state.retract(self.curve.knots, errors[..., i].copy()) for i in range(count)]

    def _between(self, one: int, other: int) -> Floats:
        if one > other:
            return self._between(other, one).T
        between = self.covariances[one] if one == other else self.cross_covariances[one]
        for gain in self._gains[one + 1 : other]:
            between = between @ gain.T
        return between


def _decomposed(covariances: Floats) -> tuple[Floats, Floats, Floats]:
    """The σ, and the eigenvalues and eigenvectors of the correlations: σ span many orders of magnitude."""
    scales = np.sqrt(np.abs(np.diagonal(covariances, axis1=-2, axis2=-1)))
    scales = np.where(scales > 0, scales, 1.0)
    return scales, *np.linalg.eigh(covariances / scales[..., None] / scales[..., None, :])


def _root(covariances: Floats, signed: bool = False) -> Floats:
    """Of what is positive in them or, if they are `signed`, of their size."""
    scales, values, vectors = _decomposed(covariances)
    sizes = np.abs(values) if signed else np.maximum(values, 0)
    return scales[..., None] * vectors * np.sqrt(sizes)[..., None, :]
