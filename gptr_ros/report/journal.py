"""What is kept of each update, for the summary and the plots."""

from array import array
from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.estimator import Update
from gptr_ros.sensors.coupled_lidar import CoupledLidar
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.solver.factor import Parameter


class Journal:
    def __init__(self) -> None:
        self.times_ns, self.seconds = array("q"), array("d")
        self._parameters: dict[Parameter, array[float]] = {}
        self.mounts: dict[str, array[float]] = {}
        """For each further LiDAR, rows of time, a 4×4 mount and its six σ."""

    def note(self, update: Update, sensors: Sequence[Sensor]) -> None:
        for sensor in sensors:
            if isinstance(sensor, CoupledLidar) and (mount := sensor.mount(update.solution)):
                row = [update.time_ns, *mount.body_T_lidar.ravel(), *mount.axis_sigmas]
                self.mounts.setdefault(sensor.name, array("d")).extend(row)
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

    def mount(self, name: str) -> tuple[Floats, Floats, Floats]:
        """Times in nanoseconds, mounts and σ."""
        rows = np.reshape(self.mounts[name], (-1, 23))
        return rows[:, 0], rows[:, 1:17].reshape(-1, 4, 4), rows[:, 17:]

    def parameters(self) -> dict[Parameter, tuple[Floats, Floats]]:
        """Each parameter's values and σ, a row for each update since it joined."""
        rows = {
            p: np.reshape(values, (-1, 2, len(p.initial))) for p, values in self._parameters.items()
        }
        return {parameter: (both[:, 0], both[:, 1]) for parameter, both in rows.items()}
