"""Another factor, whose residuals are in their own units, weighed by each row's covariance."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.solver.losses import Loss


def whiteners(covariances: Floats) -> Floats:
    return np.linalg.inv(np.linalg.cholesky(covariances))


class Whitened(Factor):
    def __init__(self, factor: Factor, covariances: Floats, loss: Loss) -> None:
        self.times = factor.times
        self.parameters = factor.parameters
        self.needs_rates = factor.needs_rates
        self._factor, self._whiteners, self.loss = factor, whiteners(covariances), loss

    def evaluate(self, *inputs: Floats) -> Evaluation:
        residuals, jacobians = self._factor.evaluate(*inputs)
        whitened = (self._whiteners @ residuals[..., None])[..., 0]
        return whitened, [self._whiteners @ jacobian for jacobian in jacobians]
