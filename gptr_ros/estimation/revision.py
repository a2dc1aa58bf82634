"""Keep the start open. The first seconds are often the worst, with the body on the floor and no heading.

So the window's past is solved again, as in the second pass, and takes the place of its prior: a few times
at first, and then whenever the body moves with its heading unknown, or a sensor asks for it.
Later, and ever more seldom, it is solved for what sensors have yet to calibrate.
"""

import numpy as np

from gptr_ros.estimation.body import Body
from gptr_ros.estimation.second_pass import SecondPass
from gptr_ros.sensors.roles import Calibrates, ReopensStart
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.marginalization import marginalize
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.curve import Curve

_AGES = 2.3, 3.1, 4.5, 8.0  # seconds of data at which it is due
_PERIOD = 2.0  # seconds between the later ones
_RECENT = 20.0  # seconds that are solved again; the cost grows with them

_FIRST_LOOK, _LOOKS = 12.0, 7  # seconds from when the heading is found; each wait is twice the last
_LOOK_BACK = 60.0  # seconds


class Revision:
    def __init__(self, body: Body) -> None:
        self._body, self._platform, self._past = body, body.platform, Timeline()
        self._ages = list(_AGES) if self._platform.all(ReopensStart) else []
        self._reopens, self._revised_at = bool(self._ages), -np.inf
        self._looks, self._oriented_from = 0, np.inf

    def note(self, curve: Curve, until: float) -> None:
        """The knots that leave the window."""
        if self._reopens or self._calibrating:
            self._past.take_before(until - _LOOK_BACK)
            leaving = curve.knot_times < until - curve.model.dt / 2
            self._past.add(curve.knot_times[leaving], knots=curve.knots[leaving])

    def revised(self, problem: Problem) -> Problem:
        curve, platform = problem.curve, self._platform
        breaks = [] if self._ages else [s.relocated_at for s in platform.all(ReopensStart)]
        past = self._past.between(max([curve.start - _RECENT, *breaks]), np.inf)
        if not (self._reopens and len(past)):
            return problem
        ahead = [age for age in self._ages if age >= curve.end - past.times[0]]
        if ahead == self._ages and not self._is_due(curve.end, past.times[0]):
            return problem
        self._ages, self._revised_at = ahead, curve.end
        if not (
            platform.has_only_positions
            and (again := SecondPass.of(self._body, problem, curve.start))
        ):
            return problem
        online = Curve(curve.model, past.times[0], np.concatenate([past["knots"], curve.knots]))
        # The parameters stay in the order that the smoother knows.
        guess = again.problem(again.guess(online), problem.places)
        solution, knows_heading = again.solve_recent(guess)
        past["knots"][:] = solution.problem.curve.knots[: len(past)]
        for sensor in platform.all(ReopensStart):
            sensor.start_was_revised()
        revised = marginalize(solution, len(past))[0]
        if not platform.imu:
            return revised
        platform.imu.take_heading(knows_heading)
        return revised if knows_heading else revised.loosened(np.zeros(18), yaw=np.pi)

    def calibrate(self, problem: Problem, is_last: bool) -> None:
        past, curve = self._past, problem.curve
        if not (len(past) and self._platform.knows_heading and (sensors := self._calibrating)):
            return
        self._oriented_from = min(self._oriented_from, curve.end)
        if curve.end < self._oriented_from + _FIRST_LOOK * 2**self._looks and not is_last:
            return
        if again := SecondPass.of(self._body, problem, curve.start, sensors):
            online = Curve(curve.model, past.times[0], np.concatenate([past["knots"], curve.knots]))
            rough = again.solve(again.problem(again.guess(online)))[0].problem
            solution = again.solve(rough)[
                0
            ]  # they start far off, and turn the whole path with them
            self._looks += 1
            for sensor in sensors:
                sensor.note_calibration(solution, is_last or self._looks == _LOOKS)

    def _is_due(self, now: float, since: float) -> bool:
        platform, imu = self._platform, self._platform.imu
        if self._ages or now < max(since, self._revised_at) + _PERIOD:
            return False
        if not (imu and imu.senses_gravity and imu.resting_since is None):
            return False
        return not platform.knows_heading or any(
            s.wants_revision for s in platform.all(ReopensStart)
        )

    @property
    def _calibrating(self) -> list[Calibrates]:
        platform = self._platform
        is_wanted = self._looks < _LOOKS and platform.imu and platform.has_only_positions
        return [s for s in platform.all(Calibrates) if is_wanted and s.needs_calibration]
