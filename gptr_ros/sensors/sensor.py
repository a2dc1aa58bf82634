"""What the estimator asks of a sensor's front end."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import GptrError
from gptr_ros.factors.imu import ImuParameters
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.residuals import Residuals
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.curve import Curve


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

    alignment: WorldAlignment | None = None
    """For one that measures in a given world beside odometry: where the odometry lies in it."""

    builds_map = False
    """Whether it matches against a map of its own making, which then holds the solver's frame."""

    imu: "Inertial | None" = None
    """Itself, if it is the IMU."""

    localizer: "MapLocalizer | None" = None
    """Itself, if it looks for the place in a prior map."""

    nominal_mounts: Sequence[tuple[float, Floats]] = ()
    """For one whose own path is written out: each track_T_sensor, with the time from which it holds."""

    holds_from = np.inf
    """The time from which it may still change its mind. The window keeps those knots, whatever its lag."""

    unmeasured_until = -np.inf
    """The time before which its measurements were of no use to the start."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.spent: Sequence[int] = ()
        """The landmarks that it is done with. They leave with the next slide."""
        self.parameters: Sequence[Parameter] = ()
        self.counts: Counter[str] = Counter()
        self.residuals: dict[str, Residuals] = {}
        self.concern = ""
        """What is wrong at the moment, if anything, in a few words."""
        self.condition = Condition.TRACKING
        """With a `concern`, a sensor that leaves this at TRACKING counts as WEAK."""
        self.misfit = 0.0
        """The size of its recent residuals, in σ. One or two is usual."""
        self.effort = 1.0
        """The share of its usual work to do, if it can do less. Whoever is short of time lowers it."""
        self.drift: Floats = np.zeros((6, 6))
        """For a sensor that builds its own map: the covariance of that map's turn and shift."""

    @property
    def tie(self) -> WorldAlignment | None:
        """Release 0.1's name for `alignment`."""
        return self.alignment

    @property
    def start_duration(self) -> float:
        """How much data it needs for a first estimate, if that is more than usual."""
        return 0.0

    @property
    def period(self) -> float:
        """The usual time between its deliveries, for one that may be slower than the window's patience."""
        return 0.0

    @property
    def doubts_input(self) -> bool:
        """Whether its residuals suggest that its measurements are not what they are taken for."""
        return False

    def prepare(self, measurements: Any) -> Any:
        """The part of `add` that needs no estimate. It may run ahead, on another thread, or not be called at all."""
        return measurements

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
        """A chance to change the estimate or its prior before an update, as when tracking is lost."""
        return problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        """Match or gate measurements against an estimate. False asks for another round."""
        return True

    def retire(self, solution: Solution, until: float) -> None:
        """The estimate before `until` is about to leave the window: account for it and let it go."""

    def finish(self) -> None:
        """The run is over: complete whatever goes on in the background."""

    def replay(self, since: float) -> "Replay | None":
        """For one that can solve the whole run again. The window begins at `since`."""
        return None

    def forget_before(self, time: float) -> None:
        """No second pass will reach back past this."""

    def findings(self) -> dict[str, Any]:
        """What it has worked out for itself, for the summary."""
        return {}

    def report(self, condition: Condition, concern: str = "") -> None:
        self.condition, self.concern = condition, concern

    def record(self, kind: str, residuals: Floats) -> None:
        self.residuals.setdefault(kind, Residuals()).add(residuals)


class Replay(Protocol):
    """All the measurements of a run, for a second pass. Later updates leave it alone."""

    parameters: Sequence[Parameter]

    def guess(self, online: Curve) -> Curve:
        """On the same knots."""

    def solve(self, problem: Problem) -> tuple[Solution, Floats]:
        """One window, and for each knot the covariance (6×6) of the errors that the solver cannot see."""


class SampleBuffer(Protocol):
    """An IMU's samples, on the estimator's clock."""

    def add(self, times: Floats, measurements: ImuSamples) -> None: ...

    def forget_before(self, time: float) -> None: ...


class Inertial(Protocol):
    """What the estimator asks of the IMU, which defines the body frame and the direction of gravity."""

    misfit: float
    senses_gravity: bool
    nominal: Floats
    """The imu_T_track that it started from."""

    @property
    def parameters(self) -> ImuParameters: ...

    def imu_T_track(self, problem: Problem) -> Floats: ...

    def up(self, problem: Problem) -> Floats:
        """The unit vector against gravity, in the solver's frame."""

    def copy_samples(self, empty: bool = False) -> SampleBuffer:
        """A buffer of the caller's own, which has learnt the same units."""

    def propagator(self) -> Callable[[Any, float, float], list[Factor]]:
        """Makes the factors of a `SampleBuffer` in a span. Later updates leave it alone."""


class MapLocalizer(Protocol):
    """What the estimator asks of a sensor that places the odometry in a prior map."""

    world_T_solved: Floats | None

    def suggest(self, world_T_solved: Floats, position: Floats) -> None:
        """A rough placing, from a pose that someone gave for this position of the solver's."""

    def why_no_fix(self) -> GptrError:
        """The error to end a run with, if the place was never found."""
