"""The sliding window. It knows sensors only by their interface, and time only as float seconds."""

import math
from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.disk import Spool
from gptr_ros.errors import EstimationError
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.solver.levenberg_marquardt import Solution, solve
from gptr_ros.solver.marginalization import marginalize
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_MOST_ROUNDS = 12  # of matching and solving; two or three are usual
_TOLERANCE = 30.0  # a step this small, in χ²/2, is as good as linear
_ABSURD_SPEED = 400.0  # m/s


class Window:
    def __init__(
        self, problem: Problem, sensors: Sequence[Sensor], lag: float, history: Spool
    ) -> None:
        self.problem, self.sensors, self.history = problem, sensors, history
        self._lag = lag
        self.solution: Solution | None = None

    @property
    def drift(self) -> Floats:
        """The covariance of the turn and shift of the frame that the solver takes for the world."""
        alignments = [sensor.alignment for sensor in self.sensors if sensor.alignment]
        if any(a.parameter.free and not a.is_pending for a in alignments):
            return np.zeros((6, 6))  # the world alignment's random walk stands for it
        return sum((sensor.drift for sensor in self.sensors), np.zeros((6, 6)))

    def step(self, end: float) -> Solution:
        """Take in every measurement before `end`, and slide."""
        for sensor in self.sensors:
            self.problem = sensor.revise(self.problem).with_parameters(sensor.parameters)
        solution = self._solve(self.problem.extended(end), end)
        for done in range(_MOST_ROUNDS):
            settled = [
                sensor.associate(solution, end, first_round=done == 0) for sensor in self.sensors
            ]
            solution = self._solve(solution.problem, end)
            if all(settled):
                break
        if not np.abs(solution.problem.knots[..., state.VELOCITY, :]).max() < _ABSURD_SPEED:
            raise EstimationError(
                f"The estimate diverged {end:.1f} s into the data. "
                "Check the sensors' units, clocks and mounts, and look for a gap just before."
            )

        self.solution, self.problem, curve = solution, solution.problem, solution.problem.curve
        until = max(
            min(end - self._lag, *(sensor.holds_from for sensor in self.sensors)), curve.start
        )
        leaving = min(
            math.floor((until - curve.start) / curve.model.dt + 0.1), len(curve.knots) - 2
        )
        if leaving > 0:
            for sensor in self.sensors:
                sensor.retire(solution, float(curve.knot_times[leaving]))
            spent = [key for sensor in self.sensors for key in sensor.spent]
            self.problem, departure = marginalize(solution, leaving, spent)
            self.history.append([*departure, self.drift])
        return solution

    def _solve(self, problem: Problem, end: float) -> Solution:
        factors = [
            factor for sensor in self.sensors for factor in sensor.factors(problem.curve.start, end)
        ]
        return solve(problem, factors, iterations=8, tolerance=_TOLERANCE)
