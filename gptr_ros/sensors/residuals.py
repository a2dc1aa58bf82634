"""Running statistics of a sensor's residuals."""

import numpy as np

from gptr_ros.arrays import Floats


class Residuals:
    """A histogram of residuals in units of their σ, and their RMS."""

    EDGES = np.linspace(-6, 6, 61)

    def __init__(self) -> None:
        self.histogram = np.zeros(len(self.EDGES) - 1, np.int64)
        self._squares = 0.0

    def add(self, residuals: Floats) -> None:
        bins = (residuals.ravel() - self.EDGES[0]) / (self.EDGES[1] - self.EDGES[0])
        bins = np.minimum(np.maximum(bins, 0), len(self.histogram) - 1)
        self.histogram += np.bincount(bins.astype(np.int64), minlength=len(self.histogram))
        self._squares += float(np.vdot(residuals, residuals))

    @property
    def rms(self) -> float:
        return float(np.sqrt(self._squares / max(self.histogram.sum(), 1)))
