"""A new sensor from outside the package: a position fix, as from GNSS or a total station.

It takes one factor and one front end, and no change to the window or the solver. Run this file to see
it hold a simulated path. The modules used here are not the public API, and may change.
"""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.estimation.estimator import Estimator
from gptr_ros.estimation.settings import Settings
from gptr_ros.factors.stillness import Stillness
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.losses import Huber
from gptr_ros.trajectory import state


class Fixes(NamedTuple):
    times_ns: Ints
    positions: Floats


class Position(Factor):
    """r = (p − the fix)/σ. The Jacobian is by the pose: three columns of rotation, then three of position."""

    loss = Huber(3.0)

    def __init__(self, times: Floats, positions: Floats, sigma: float) -> None:
        self.times, self._positions, self._sigma = times, positions, sigma

    def evaluate(self, *inputs: Floats) -> Evaluation:
        (poses,) = inputs
        by_pose = np.tile(np.eye(3, 6, 3) / self._sigma, (len(poses), 1, 1))
        return (poses[:, state.POSITION] - self._positions) / self._sigma, [by_pose]


class PositionSensor(Sensor):
    fixes_world = True

    def __init__(self, name: str, sigma: float) -> None:
        super().__init__(name)
        self._fixes, self._sigma = Timeline(), sigma

    def add(self, times: Floats, measurements: Fixes) -> None:
        self._fixes.add(times, positions=measurements.positions)

    def factors(self, start: float, end: float) -> list[Factor]:
        """A position says nothing of the attitude, so its rates are held loosely."""
        span, turning = (
            self._fixes.between(start, end),
            Stillness(grid(start, end), (1.0, np.inf, 10.0, np.inf)),
        )
        return (
            [Position(span.times, span["positions"], self._sigma), turning]
            if len(span)
            else [turning]
        )

    def retire(self, solution: Solution, until: float) -> None:
        self.counts["used"] += len(self._fixes.take_before(until))


def main() -> float:
    """Returns the error of the smoothed path, as a share of the fixes' own."""
    seconds, sigma = np.arange(500) / 50, 0.05
    times_ns, truth = (
        (seconds * 1e9).astype(np.int64),
        np.column_stack([np.cos(seconds), np.sin(seconds), seconds / 5]),
    )
    fixes = np.random.default_rng(0).normal(truth, sigma)

    sensor = PositionSensor("fix", sigma)
    estimator = Estimator([sensor], Settings().changed("trajectory", linear_jerk=1.0))
    for first in range(0, len(fixes), 5):
        estimator.add(sensor, Fixes(times_ns[first : first + 5], fixes[first : first + 5]))
        for update in estimator.updates(finishing=first + 5 == len(fixes)):
            newest = update.solution.problem.curve.knots[-1]
    trajectory = estimator.close().result().trajectory

    share = float(np.std(trajectory.states(times_ns).position - truth) / sigma)
    print(
        f"Last speed {np.linalg.norm(newest[state.VELOCITY]):.1f} m/s; error {share:.2f} of the fixes'."
    )
    return share


if __name__ == "__main__":
    main()
