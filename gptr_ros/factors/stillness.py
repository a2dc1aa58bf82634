"""The body moves little: tightly so at rest, and loosely where nothing measures its rates."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state


class Stillness(Factor):
    """r = (ω, v, α, a)/σ, with one σ for each of the four. An infinite σ says nothing."""

    needs_rates = True

    def __init__(self, times: Floats, sigmas: tuple[float, float, float, float]) -> None:
        self.times, self._weights = times, 1 / np.repeat(sigmas, 3)

    def evaluate(self, *inputs: Floats) -> Evaluation:
        rates = inputs[0][:, state.OMEGA :].reshape(-1, 12)
        by_state = np.eye(12, 18, 6) * self._weights[:, None]
        return rates * self._weights, [np.repeat(by_state[None], len(rates), axis=0)]
