"""What only some sensors do. A sensor has a role by having its members; `Platform.all` finds those that do."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from gptr_ros.arrays import Bools, Floats, Ints
from gptr_ros.errors import GptrError
from gptr_ros.factors.imu import ImuParameters
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.replay import Replay
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.curve import Curve

RunAlone = Callable[[Sensor, int | None], Callable[[Measurements], Iterator[tuple[Curve, float]]]]
"""Gives a sensor an estimator of its own, whose clock starts at these nanoseconds if they are given.

The result takes a batch, and yields each update's curve and end.
"""


@runtime_checkable
class Prepares(Protocol):
    def prepare(self, measurements: Any) -> Any:
        """The work on a batch that needs no estimate. It may run ahead, on another thread."""


@runtime_checkable
class Periodic(Protocol):
    @property
    def period(self) -> float:
        """The usual time between its deliveries, which may be longer than the window's patience."""


@runtime_checkable
class SlowToStart(Protocol):
    @property
    def start_duration(self) -> float:
        """How much data it needs for a first estimate."""


@runtime_checkable
class HoldsWindow(Protocol):
    holds_from: float
    """The time from which it may still change its mind. The window keeps those knots, whatever its lag."""


@runtime_checkable
class HasLandmarks(Protocol):
    spent: Sequence[int]
    """Those that it is done with. They leave with the next slide."""


@runtime_checkable
class Drifts(Protocol):
    drift: Floats
    """The covariance of the turn and shift of a map that it builds, which the solver takes for exact."""


@runtime_checkable
class ChecksInput(Protocol):
    @property
    def doubts_input(self) -> bool:
        """Whether its residuals suggest that its measurements are not what they are taken for."""


class ImuTrust(NamedTuple):
    """How far an IMU is trusted when it alone carries the estimate between a sensor's positions."""

    accel_noise: float = 2e-2
    """The least density, in m/s²/√Hz. Over seconds, errors of scale and alignment tell too."""
    expects_rectification: bool = False


@runtime_checkable
class PositionSource(Protocol):
    """A sensor that measures in an outside frame."""

    imu_trust: ImuTrust
    lasting: tuple[float, Floats]
    """A recent time, and the covariance (6×6) of its errors then that last too long for the solver to see."""


@runtime_checkable
class SeesMotion(Protocol):
    """A sensor with a veto on rest, which a quiet IMU cannot tell from a steady glide."""

    def speed_since(self, since: float) -> float:
        """Zero, unless its own measurements show beyond doubt that the body has moved."""


@runtime_checkable
class Replays(Protocol):
    """A sensor that keeps its measurements for the second pass."""

    def replay(self, since: float) -> Replay:
        """All so far. The window begins at `since`."""

    def forget_before(self, time: float) -> None: ...


@runtime_checkable
class Calibrates(Protocol):
    """A sensor with unknowns that only a batch solve can find. The recent past is solved for them now and then."""

    @property
    def needs_calibration(self) -> bool: ...

    def calibration_replay(self, since: float) -> Replay:
        """As `Replays.replay`, with those unknowns among its parameters."""

    def note_calibration(self, solution: Solution, is_last: bool) -> None: ...


@runtime_checkable
class ReopensStart(Protocol):
    """A sensor whose first seconds are ambiguous, so that they are solved again a few times."""

    wants_revision: bool
    """Whether the recent past is worth solving again, though the heading is known."""
    relocated_at: float
    """When it last put the estimate elsewhere. No smooth path leads from before that."""

    def start_was_revised(self) -> None: ...


@runtime_checkable
class Mapper(Protocol):
    """A sensor that matches against a map of its own making, which then holds the solver's frame."""

    name: str
    counts: Counter[str]
    track: int
    """The trajectory that it measures. The estimator keeps as many as its sensors name."""
    nominal_mounts: list[tuple[float, Floats]]
    """Each track_T_sensor, with the time from which it holds."""
    unmeasured_until: float
    """The time before which its measurements were of no use to the start."""
    misfit: float
    """The size of its recent residuals, in σ. One or two is usual."""
    effort: float
    """The share of its usual work to do. Whoever is short of time lowers it."""

    @property
    def track_T_lidar(self) -> Floats: ...

    @property
    def has_map(self) -> bool: ...

    def map_points(self) -> Floats: ...

    def finish(self) -> None:
        """The run is over: complete whatever goes on in the background."""


@runtime_checkable
class MapLocalizer(Protocol):
    """A sensor that places the odometry in a prior map."""

    def suggest(self, world_T_solved: Floats, position: Floats) -> None:
        """A rough placing, from a pose that someone gave for this position of the solver's."""

    def why_no_fix(self) -> GptrError:
        """The error to end a run with, if the place was never found."""


class EstimatedMount(Protocol):
    @property
    def body_T_lidar(self) -> Floats: ...

    @property
    def sigmas(self) -> tuple[float, float]: ...

    @property
    def axis_sigmas(self) -> Floats: ...


@runtime_checkable
class FindsMount(Protocol):
    name: str

    def estimated_mount(self, solution: Solution) -> EstimatedMount | None:
        """On the first LiDAR, once it is found."""


@runtime_checkable
class Summarizes(Protocol):
    def add_to_summary(self, summary: dict[str, Any], solution: Solution) -> None: ...


@runtime_checkable
class OnEarth(Protocol):
    """A sensor whose frame is east, north and up."""

    alignment: WorldAlignment

    @property
    def origin(self) -> Floats | None:
        """Latitude, longitude and altitude, once the frame is placed."""


class Beacons(NamedTuple):
    """Points of known place in the world, for plots and markers."""

    kind: str
    ids: Ints
    positions: Floats
    are_labelled: bool = False
    """Whether they are few enough to show each with its id."""


@runtime_checkable
class HasBeacons(Protocol):
    @property
    def beacons(self) -> Beacons | None: ...


class SampleBuffer(Protocol):
    """An IMU's samples, on the estimator's clock."""

    def add(self, times: Floats, measurements: ImuSamples) -> None: ...

    def measured(self, start: float, end: float) -> Timeline: ...

    def forget_before(self, time: float) -> None: ...


@runtime_checkable
class Inertial(Protocol):
    """The IMU, which defines the body frame and the direction of gravity."""

    misfit: float
    senses_gravity: bool
    nominal: Floats
    """The imu_T_track that it started from."""
    level: Floats
    """The rotation that stands the solver's frame upright, but for the estimated tilt."""

    @property
    def parameters(self) -> ImuParameters: ...

    @property
    def knows_heading(self) -> bool:
        """In the solver's frame. Beside positions alone, it takes motion to find."""

    @property
    def resting_since(self) -> float | None: ...

    def imu_T_track(self, problem: Problem) -> Floats: ...

    def up(self, problem: Problem) -> Floats:
        """The unit vector against gravity, in the solver's frame."""

    def covers(self, times: Floats) -> Bools:
        """Whether there are samples near each time."""

    def factors(self, start: float, end: float) -> list[Factor]: ...

    def adapt(self) -> None:
        """To the sensors that are beside it now."""

    def take_heading(self, is_known: bool) -> None:
        """The attitude has been solved again."""

    def forget_heading(self, problem: Problem) -> Problem:
        """The position has been wrong, and so has a heading that was found from it."""

    def copy_samples(self, empty: bool = False) -> SampleBuffer:
        """A buffer of the caller's own, which has learnt the same units."""

    def propagator(self) -> Callable[[Any, float, float], list[Factor]]:
        """Makes the factors of a `SampleBuffer` in a span. Later updates leave it alone."""

    def decoder(
        self, streams: Sequence[Stream]
    ) -> Callable[[Sequence[tuple[Topic, bytes]]], list[ImuSamples]]:
        """For another thread: turns its streams' messages into samples, and logs nothing."""
