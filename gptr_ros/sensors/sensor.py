"""What the estimator asks of a sensor's front end."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem

if TYPE_CHECKING:
    from gptr_ros.sensors.frames import WorldTie


class Residuals:
    """A histogram of residuals in units of their σ, and their RMS."""

    EDGES = np.linspace(-6, 6, 61)

    def __init__(self) -> None:
        self.histogram = np.zeros(len(self.EDGES) - 1, np.int64)
        self._squares = 0.0

    def add(self, residuals: Floats) -> None:
        bins = np.clip(
            (residuals.ravel() - self.EDGES[0]) / (self.EDGES[1] - self.EDGES[0]),
            0,
            len(self.histogram) - 1,
        )
        self.histogram += np.bincount(bins.astype(np.int64), minlength=len(self.histogram))
        self._squares += float(np.vdot(residuals, residuals))

    @property
    def rms(self) -> float:
        return float(np.sqrt(self._squares / max(self.histogram.sum(), 1)))


class Sensor(ABC):
    """Buffers one stream's measurements and turns them into factors.

    Times are seconds on the estimator's clock, and a span holds its start but not its end. Only
    `add` and `factors` need writing; the other hooks do nothing by default.
    """

    locates = True
    """Whether it can tell where the body is. The estimator cannot start without one that can."""

    fixes_world = False
    """Whether it measures in a given world frame. If none does, the world is where the body starts."""

    track = 0
    """The trajectory that it measures. The estimator keeps as many as its sensors name."""

    tie: "WorldTie | None" = None
    """For one that measures in a given world beside odometry: where the two lie in each other."""

    holds_from = np.inf
    """The time from which it may still change its mind. The window keeps those knots, whatever its lag."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.spent: Sequence[int] = ()
        """The landmarks that it is done with. They leave with the next slide."""
        self.parameters: Sequence[Parameter] = ()
        self.counts: Counter[str] = Counter()
        self.residuals: dict[str, Residuals] = {}
        self.concern = ""
        """What is wrong at the moment, if anything, in a few words."""
        self.misfit = 0.0
        """How badly it has lately agreed with the estimate. One or two is usual."""
        self.effort = 1.0
        """The share of its usual work to do, if it can do less. Whoever is short of time lowers it."""
        self.drift: Floats = np.zeros((6, 6))
        """For a sensor that builds its own map: the covariance of that map's turn and shift."""

    @property
    def start_duration(self) -> float:
        """How much data it needs for a first estimate, if that is more than usual."""
        return 0.0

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
        """The world frame is now chosen, and `problem` is the motion so far."""

    def revise(self, problem: Problem) -> Problem:
        """A chance to change the estimate or its prior before an update, as when it has gone astray."""
        return problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        """Match or gate measurements against an estimate. False asks for another round."""
        return True

    def retire(self, solution: Solution, until: float) -> None:
        """The estimate before `until` is about to leave the window: account for it and let it go."""

    def findings(self) -> dict[str, Any]:
        """What it has worked out for itself, for the summary."""
        return {}

    def record(self, kind: str, residuals: Floats) -> None:
        self.residuals.setdefault(kind, Residuals()).add(residuals)
