"""The one sparse linear system that gives all control poses from a set of matches."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from gptr_ros.arrays import Floats
from gptr_ros.registration.spline import Warp

_SHARED_ERROR = 4.0  # how many matches err together
_STIFFNESSES = 10.0 ** np.arange(-4, 7.1, 0.5)
_DAMPING = 1e-7  # of a step, so that a direction which no match shows stays as it is


def fit(
    warp: Warp,
    times: Floats,
    moving: Floats,
    stationary: Floats,
    directions: Floats,
    l1: float = 0.0,
    smooth: bool = False,
    stiffness: float = 0.0,
) -> Warp:
    """Minimizes ‖Aθ − b‖² + `l1` ‖θ‖₁, with a row for each of a match's weighted `directions` (N, m, 3).

    Neighbouring controls hold each other as `stiffness` matches would. To be `smooth`, their third differences
    are held too.
    """
    root, pull, _ = _factorized(warp, times, moving, stationary, directions, smooth, stiffness)
    before = warp.controls.ravel()
    if l1:
        pull = pull - _l1_pull(root, root @ root.T @ before + pull, l1 / 2)
    return replace(warp, controls=(before + linalg.cho_solve((root, True), pull)).reshape(-1, 6))


def covariance(
    warp: Warp, times: Floats, moving: Floats, stationary: Floats, directions: Floats, smooth: bool
) -> Floats:
    """Of the controls that `fit` has found, with the matches' noise taken from their residuals.

    Where these matches and the prior would move the controls, either place may be the true one.
    """
    root, pull, variance = _factorized(warp, times, moving, stationary, directions, smooth, 0.0)
    inverse = linalg.cho_solve((root, True), np.eye(len(root)))
    return _SHARED_ERROR * variance * inverse + np.outer(inverse @ pull, inverse @ pull)


def _factorized(
    warp: Warp,
    times: Floats,
    moving: Floats,
    stationary: Floats,
    directions: Floats,
    smooth: bool,
    stiffness: float,
) -> tuple[Floats, Floats, float]:
    """The Cholesky factor and right side of the normal equations, and the variance of a row."""
    own, other = warp.centred(moving), stationary - warp.centre
    basis, before = warp.basis(times), warp.controls.ravel()
    values = basis @ warp.controls
    misses = (
        directions @ (other - own - np.cross(other + own, values[:, :3]) - values[:, 3:])[..., None]
    )
    rows = np.concatenate([np.cross(directions, (other + own)[:, None]), directions], axis=2)
    hessian, pull = _banded_sums(rows, misses, basis)

    variance = float(np.mean(misses**2))
    metres = np.repeat(
        [2 * np.sqrt(np.mean(own**2) * 3), 1.0], 3
    )  # that a unit of each value moves a point
    steps = np.kron(np.diff(np.eye(len(warp.controls)), axis=0), np.diag(metres))
    penalty = stiffness * steps.T @ steps
    if smooth:
        jerks = np.kron(np.diff(np.eye(len(warp.controls)), 3, axis=0), np.diag(metres))
        penalty += _likeliest_penalty(hessian, pull, before, jerks, variance)
    hessian, pull = hessian + penalty, pull - penalty @ before
    root = linalg.cholesky(
        hessian + _DAMPING * np.diag(np.tile(metres**2, len(warp.controls))), lower=True
    )
    return root, pull, variance


def _banded_sums(rows: Floats, misses: Floats, basis: sparse.csr_array) -> tuple[Floats, Floats]:
    """AᵀA and Aᵀr. The matches between two knots reach the same few controls, so each span is one dense product."""
    shares, size = basis.data.reshape(len(rows), 1, -1, 1), 6 * basis.shape[1]
    firsts, width = basis.indices[basis.indptr[:-1]], 6 * shares.shape[2]
    hessian, pull = np.zeros((size, size)), np.zeros(size)
    for first in np.unique(firsts):
        own, band = np.flatnonzero(firsts == first), slice(6 * first, 6 * first + width)
        part = (shares[own] * rows[own, :, None]).reshape(-1, width)
        hessian[band, band] += part.T @ part
        pull[band] += misses[own].ravel() @ part
    return hessian, pull


def _likeliest_penalty(
    hessian: Floats, pull: Floats, before: Floats, jerks: Floats, variance: float
) -> Floats:
    """The weight on the controls' third differences under which the matches are most probable."""
    shape, variance = jerks.T @ jerks, _SHARED_ERROR * variance + 1e-30

    def cost(stiffness: float) -> float:
        root = linalg.cholesky(hessian + stiffness * shape + 1e-5 * np.eye(len(pull)), lower=True)
        gain = linalg.solve_triangular(root, pull - stiffness * shape @ before, lower=True)
        misfit = (stiffness * before @ shape @ before - gain @ gain) / variance
        return float(misfit + 2 * np.log(root.diagonal()).sum() - len(jerks) * np.log(stiffness))

    return min(_STIFFNESSES, key=cost) * shape


def _l1_pull(root: Floats, target: Floats, bound: float) -> Floats:
    """The lasso's dual is a least-squares problem in a box, and is solved exactly."""
    from scipy.optimize import lsq_linear

    inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    return bound * lsq_linear(inverse, inverse @ target / bound, (-1, 1), method="bvls").x
