"""Another factor, whose measurements were taken a little earlier or later than their stamps say."""

from gptr_ros.arrays import Floats
from gptr_ros.solver.factor import Evaluation, Factor, Parameter


class TimeOffset(Factor):
    """The times have been moved by `applied` (N, 1) already. For the rest of the offset, each measurement is
    carried along its own slope (N, m), in σ a second, to the time at which it is compared.
    """

    def __init__(self, factor: Factor, offset: Parameter, applied: Floats, slopes: Floats) -> None:
        self.times, self.needs_rates, self.loss = factor.times, factor.needs_rates, factor.loss
        self.parameters = (*factor.parameters, offset)
        self._factor, self._applied, self._slopes = factor, applied, slopes

    def evaluate(self, *inputs: Floats) -> Evaluation:
        residuals, jacobians = self._factor.evaluate(*inputs[:-1])
        return residuals + (inputs[-1] - self._applied) * self._slopes, [
            *jacobians,
            self._slopes[..., None],
        ]
