"""The covariance that a sensor's rows deserve: what they state, what their scatter shows, and how they have fitted."""

from collections import deque

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.whitened import whiteners
from gptr_ros.sensors.measurements import LEFT_OUT

_GATE = 3.5  # σ beyond a residual's usual size; chance passes it a few times in a million
_REMEMBERED = 9  # innovations that the covariance scale is judged by
_EAGERNESS = 0.15  # the share of the scale's error that each of them takes off
_MOST_AT_ONCE = (
    3  # an update's innovations share one prediction, so they count as no more than this
)
_FEWEST_DIFFERENCES = 5
_QUANTILE, _ITS_SIZE = (
    0.6,
    0.842,
)  # of a normal variable's size. One outlier spoils four differences


def sizes(residuals: Floats, covariances: Floats) -> Floats:
    """Each residual's Mahalanobis distance, over the median that chance gives it."""
    distances = np.linalg.norm(whiteners(covariances) @ residuals[..., None], axis=(1, 2))
    return distances / _median_distance(covariances)


def gate_ratios(residuals: Floats, covariances: Floats) -> Floats:
    """Each residual's size over the largest that chance explains."""
    return sizes(residuals, covariances) / (1 + _GATE / _median_distance(covariances))


def _median_distance(covariances: Floats) -> Floats:
    """Wilson and Hilferty's approximation, for as many axes as are measured."""
    axes = np.maximum((np.diagonal(covariances, axis1=1, axis2=2) < LEFT_OUT).sum(axis=1), 1)
    return np.sqrt(axes * (1 - 2 / (9 * axes)) ** 3)


def scatter(times: Floats, steps: Floats, typical: Floats) -> Floats:
    """Each axis's σ, from third divided differences: too high an order to hold the motion.

    `steps` lead from each row to the next. Too few give the `typical` σ, and none is under a hundredth of that.
    """
    spans = (
        np.lib.stride_tricks.sliding_window_view(times, 4) if len(times) > 3 else np.zeros((0, 4))
    )
    (rows,) = np.nonzero((np.diff(spans) > 0).all(axis=1))
    if len(rows) < _FEWEST_DIFFERENCES:
        return typical
    weights = 1 / (spans[rows, :, None] - spans[rows, None] + np.eye(4)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    # The weights sum to zero, so they apply to the steps as their running sums.
    differences = np.einsum(
        "nk,nkm->nm", weights.cumsum(axis=1)[:, :3], steps[rows[:, None] + np.arange(3)]
    )
    rough = np.quantile(np.abs(differences), _QUANTILE, axis=0) / _ITS_SIZE
    is_inlier = np.abs(differences) <= _GATE * np.maximum(rough, typical / 100)
    return np.maximum(np.sqrt(np.average(differences**2, axis=0, weights=is_inlier)), typical / 100)


def unstated(covariances: Floats) -> Bools:
    """(N, m)"""
    return np.diagonal(covariances, axis1=1, axis2=2) == 0


def filled(covariances: Floats, sigmas: Floats) -> Floats:
    return covariances + (unstated(covariances) * sigmas**2)[..., None] * np.eye(len(sigmas))


class CovarianceScale:
    """A factor on the stated σ. It grows while innovations are larger than their covariances explain."""

    def __init__(self) -> None:
        self.value = 1.0
        self._sizes: deque[float] = deque(maxlen=_REMEMBERED)

    def learn(self, sizes: Floats) -> None:
        for part in np.array_split(sizes, min(len(sizes), _MOST_AT_ONCE)):
            self._sizes.append(float(np.median(part)))
            if len(self._sizes) > _REMEMBERED // 3:
                error = float(np.clip(np.median(self._sizes), 0.5, 4))
                self.value = max(self.value * error**_EAGERNESS, 1.0)
