"""Keep the start open. The first seconds are often the worst, with the body on the floor and no heading.

So the window's past is solved again a few times, as in the second pass, and takes the place of its prior.
"""

import numpy as np

from gptr_ros.estimation.body import Body
from gptr_ros.estimation.second_pass import SecondPass
from gptr_ros.sensors.roles import ReopensStart
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.marginalization import marginalize
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.curve import Curve

_AGES = 2.3, 3.1, 4.5, 8.0  # seconds of data at which it is due


class Revision:
    def __init__(self, body: Body) -> None:
        self._body, self._platform, self._past = body, body.platform, Timeline()
        self._ages = list(_AGES) if self._platform.all(ReopensStart) else []

    def note(self, curve: Curve, until: float) -> None:
        """The knots that leave the window."""
        if self._ages:
            leaving = curve.knot_times < until - curve.model.dt / 2
            self._past.add(curve.knot_times[leaving], knots=curve.knots[leaving])

    def revised(self, problem: Problem) -> Problem:
        past, curve, platform = self._past, problem.curve, self._platform
        if not (self._ages and len(past)) or (age := curve.end - past.times[0]) <= self._ages[0]:
            return problem
        self._ages = [later for later in self._ages if later >= age]
        if not (
            platform.has_only_positions
            and (again := SecondPass.of(self._body, problem, curve.start))
        ):
            return problem
        online = Curve(curve.model, past.times[0], np.concatenate([past["knots"], curve.knots]))
        # The parameters stay in the order that the smoother knows.
        solution = again.solve(again.problem(again.guess(online), problem.places), is_hurried=True)[
            0
        ]
        past["knots"][:] = solution.problem.curve.knots[: len(past)]
        for sensor in platform.all(ReopensStart):
            sensor.start_was_revised()
        if platform.imu:
            platform.imu.take_heading(again.knows_heading)
        return marginalize(solution, len(past))[0]
