"""Keep the start open. The first seconds are often the worst, with the body on the floor and no heading.

So the window's past is solved again a few times, as in the second pass, and takes the place of its prior.
"""

import numpy as np

from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.uwb.replay import UwbReplay
from gptr_ros.solver.marginalization import marginalize
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory.curve import Curve

_AGES = 2.3, 3.1, 4.5, 8.0  # seconds of data at which it is due


class Revision:
    def __init__(self) -> None:
        self._ages, self._past = list(_AGES), Timeline()

    def note(self, curve: Curve, until: float) -> None:
        """The knots that leave the window."""
        if self._ages:
            leaving = curve.knot_times < until - curve.model.dt / 2
            self._past.add(curve.knot_times[leaving], knots=curve.knots[leaving])

    def is_due(self, curve: Curve) -> bool:
        return (
            bool(self._ages and len(self._past)) and curve.end - self._past.times[0] > self._ages[0]
        )

    def revised(self, problem: Problem, replay: UwbReplay) -> Problem:
        past, curve = self._past, problem.curve
        self._ages = [age for age in self._ages if age >= curve.end - past.times[0]]
        online = Curve(curve.model, past.times[0], np.concatenate([past["knots"], curve.knots]))
        parameters = [*problem.places, *replay.parameters]  # in the order that the smoother knows
        whole = Problem.starting_from([replay.guess(online)], START_SIGMA, parameters)
        solution = replay.solve(whole, is_hurried=True)[0]
        past["knots"][:] = solution.problem.curve.knots[: len(past)]
        return marginalize(solution, len(past))[0]
