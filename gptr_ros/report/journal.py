"""What is kept of each update, for the summary and the plots."""

from array import array

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.estimator import Update
from gptr_ros.solver.factor import Parameter


class Journal:
    def __init__(self) -> None:
        self.times_ns, self.seconds = array("q"), array("d")
        self._parameters: dict[Parameter, array[float]] = {}

    def note(self, update: Update) -> None:
        problem, sigmas = (
            update.solution.problem,
            np.sqrt(np.diag(update.solution.covariances.parameters)),
        )
        self.times_ns.append(update.time_ns)
        self.seconds.append(update.seconds)
        for parameter, place in problem.places.items():
            self._parameters.setdefault(parameter, array("d")).extend(
                [*problem.values[place], *sigmas[place]]
            )

    def parameters(self) -> dict[Parameter, tuple[Floats, Floats]]:
        """Each parameter's values and σ, a row for each update since it joined."""
        rows = {
            p: np.reshape(values, (-1, 2, len(p.initial))) for p, values in self._parameters.items()
        }
        return {parameter: (both[:, 0], both[:, 1]) for parameter, both in rows.items()}
