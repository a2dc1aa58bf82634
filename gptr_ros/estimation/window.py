"""The sliding window. It knows sensors only by their interface, and time only as float seconds."""

import math

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.disk import Spool
from gptr_ros.errors import EstimationError
from gptr_ros.estimation.body import Body
from gptr_ros.estimation.revision import Revision
from gptr_ros.sensors.roles import Drifts, HasLandmarks, HoldsWindow, Mapper, PositionSource
from gptr_ros.solver.levenberg_marquardt import Solution, solve
from gptr_ros.solver.marginalization import marginalize
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_MOST_ROUNDS = 12  # of matching and solving; two or three are usual
_TOLERANCE = 30.0  # a step this small, in χ²/2, is as good as linear
_ABSURD_SPEED = 400.0  # m/s
_STALE = (
    3.0  # seconds by which a sensor's newest position may be older than another's, and still count
)


class Window:
    def __init__(self, problem: Problem, body: Body, history: Spool) -> None:
        self.problem, self.history = problem, history
        self._platform, self.sensors = body.platform, body.platform.sensors
        self.revision, self._levelled = Revision(body), set[str]()
        self.solution: Solution | None = None

    @property
    def drift(self) -> Floats:
        """The covariance of the turn and shift of the frame that the solver takes for the world."""
        platform, world = self._platform, self._platform.world
        if world and world.parameter.free and world.is_placed:
            return np.zeros((6, 6))  # the alignment's random walk stands for it
        drifts = [sensor.drift for sensor in platform.all(Drifts)]
        if platform.held and (lasting := [s.lasting for s in platform.all(PositionSource)]):
            newest = max(time for time, _ in lasting)
            drifts.append(
                min((own for time, own in lasting if time >= newest - _STALE), key=np.trace)
            )
        return sum(drifts, np.zeros((6, 6)))

    def step(self, end: float, lag: float) -> Solution:
        """Take in every measurement before `end`, and slide to `lag` before it."""
        solution = self._solve(self._revised().extended(end), end)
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

        self.solution, self.problem = solution, solution.problem
        self._slide(solution, end - lag)
        return solution

    def _revised(self) -> Problem:
        """The estimate, with room for whatever has joined, and as the sensors would have it."""
        platform = self._platform
        problem = platform.make_room_for_odometry(self.revision.revised(self.problem))
        problem = problem.with_tracks(platform.tracks).with_parameters(
            f.parameter for f in platform.frames.values()
        )
        for sensor in self.sensors:
            problem = sensor.revise(problem).with_parameters(sensor.parameters)
        return platform.level_frames(problem, self._levelled)

    def _slide(self, solution: Solution, to: float) -> None:
        platform, curve = self._platform, solution.problem.curve
        held_from = min((sensor.holds_from for sensor in platform.all(HoldsWindow)), default=np.inf)
        seconds = max(min(to, held_from) - curve.start, 0.0)
        if (leaving := min(math.floor(seconds / curve.model.dt + 0.1), len(curve.knots) - 2)) <= 0:
            return
        until, speed = float(curve.knot_times[leaving]), math.hypot(*curve.knots[0, state.VELOCITY])
        for sensor in self.sensors:
            sensor.retire(solution, until)
        for frame in platform.frames.values():
            frame.before_slide(until - curve.start, speed, is_beside_map=bool(platform.all(Mapper)))
        self.revision.note(curve, until)
        spent = [key for sensor in platform.all(HasLandmarks) for key in sensor.spent]
        self.problem, departure = marginalize(solution, leaving, spent)
        self.history.append([*departure, self.drift])

    def _solve(self, problem: Problem, end: float) -> Solution:
        factors = [
            factor for sensor in self.sensors for factor in sensor.factors(problem.curve.start, end)
        ]
        return solve(problem, factors, iterations=8, tolerance=_TOLERANCE)
