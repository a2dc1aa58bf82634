"""What the estimator asks of every sensor's front end. What only some can do is in `roles`."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from enum import Flag, auto
from typing import Any

from gptr_ros.arrays import Floats
from gptr_ros.sensors.condition import Code, Condition
from gptr_ros.sensors.residuals import Residuals
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem


class Measures(Flag):
    """What a sensor tells of the motion. Sensors ask this of each other, and never their kind."""

    NOTHING = 0
    POSITION = auto()
    """Where the body is, in an outside frame."""
    HEADING = auto()
    """Which way it faces in that frame."""
    ODOMETRY = auto()
    """How it moves, along its own axes."""
    SCENE = auto()
    """Its surroundings, in measurements too many to keep for a second pass."""


class Sensor(ABC):
    """Buffers one stream's measurements and turns them into factors.

    Times are seconds on the estimator's clock, and a span holds its start but not its end. Only
    `add` and `factors` need writing; the other hooks do nothing by default.
    """

    measures = Measures.NOTHING
    locates = True
    """Whether it can tell where the body is. The estimator cannot start without one that can."""
    fixes_world = False
    """Whether its factors take the solver's frame for the world, whatever else is there."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.parameters: Sequence[Parameter] = ()
        self.counts: Counter[str] = Counter()
        self.residuals: dict[str, Residuals] = {}
        self.concern = ""
        """What is wrong at the moment, if anything, in a few words."""
        self.code: Code = "other"
        """The same, for programs."""
        self.condition = Condition.TRACKING
        """With a `concern`, a sensor that leaves this at TRACKING counts as WEAK."""

    @property
    def tie(self) -> Any:
        """Release 0.1's name for the alignment of its outside frame."""
        return getattr(self, "alignment", None)

    @abstractmethod
    def add(self, times: Floats, measurements: Any) -> None:
        """Buffer measurements, which may be late or out of order."""

    @abstractmethod
    def factors(self, start: float, end: float) -> list[Factor]:
        """The factors of the measurements in a span."""

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        """Improve the first guess of the motion up to `end`, given the sensors that started before."""
        return problem

    def begin(self, problem: Problem, end: float) -> None:
        """The solver's frame is now chosen. A sensor that joins later gets neither this call nor `start`."""

    def revise(self, problem: Problem) -> Problem:
        """A chance to change the estimate or its prior before an update, as when tracking is lost."""
        return problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        """Match or gate measurements against an estimate. False asks for another round."""
        return True

    def retire(self, solution: Solution, until: float) -> None:
        """The estimate before `until` is about to leave the window: account for it and let it go."""

    def findings(self) -> dict[str, Any]:
        """What it has worked out for itself, for the summary."""
        return {}

    def report(self, condition: Condition, concern: str = "", code: Code = "other") -> None:
        self.condition, self.concern, self.code = condition, concern, code

    def record(self, kind: str, residuals: Floats) -> None:
        self.residuals.setdefault(kind, Residuals()).add(residuals)
