"""The estimator's clock: which measurements to believe, and when there are enough for an update."""

import math

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import EstimationError
from gptr_ros.messages.stream import Measurements
from gptr_ros.rig.schema import WindowSettings
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.roles import Inertial, Periodic, SlowToStart
from gptr_ros.sensors.sensor import Measures, Sensor

LEAP = 1.0  # seconds; a stamp this far past all others is believed only if the next one agrees
_SAME_LEAP_NS = 5 * NS_PER_S  # two stamps this near to each other agree
_LONGEST_LEAD = 1.0  # seconds of dead reckoning before the first sensor that locates
_MISSED = 2.5  # of a sensor's periods, after which it has missed a delivery
_LONGEST_STEP = 0.5  # seconds that one update takes in, so that its prediction stays near
LONGEST_DELAY = 2.5  # seconds; a sensor that is later than this is taken to be on another clock
_JITTER = 0.2  # seconds by which the next delay may exceed the longest so far
_DELAY_MEMORY = 10.0  # seconds
_JUST_AFTER = 1e-7  # a span does not hold its end, so it ends just after the newest measurement


class Schedule:
    def __init__(self, platform: Platform, settings: WindowSettings) -> None:
        self._platform, self._sensors, self._settings = platform, platform.sensors, settings
        self.origin_ns: int | None = None
        self._oldest: dict[Sensor, float] = {}
        self._newest: dict[Sensor, float] = {}
        self._held: tuple[Sensor, Measurements] | None = None
        self.solved_until: float | None = None
        self.first_knot: float | None = None
        self._delays: dict[Sensor, tuple[float, float]] = {}  # the longest of late, and when it was

    def go_on_from(self, other: "Schedule", first: Measurements) -> None:
        """On its clock, and with knots that line up with its own. Not if that clock has proved far ahead."""
        if other.seconds(first.times_ns.min()) > -LEAP:
            self.origin_ns, self.first_knot = other.origin_ns, other.first_knot

    def begin(self, knot_spacing: float) -> float:
        """The time of the first knot."""
        first = self.first
        if self.first_knot is not None:
            first -= (first - self.first_knot + _JUST_AFTER) % knot_spacing - _JUST_AFTER
        self.first_knot = first
        return first

    def seconds(self, times_ns: Ints) -> Floats:
        return (times_ns - (self.origin_ns or 0)) / NS_PER_S

    def nanoseconds(self, time: float) -> int:
        return (self.origin_ns or 0) + round(time * NS_PER_S)

    @property
    def newest(self) -> float:
        return max(list(self._newest.values()), default=-math.inf)  # a copy: other threads ask too

    @property
    def first(self) -> float:
        """Where the trajectory begins; infinite until a sensor that locates has spoken."""
        return max(
            min(self._oldest.values(), default=math.inf), self._first_located - _LONGEST_LEAD
        )

    @property
    def _first_located(self) -> float:
        return min(
            (time for sensor, time in self._oldest.items() if sensor.locates), default=math.inf
        )

    @property
    def last_located(self) -> float:
        """The newest measurement of any sensor but the IMU."""
        return max(
            (
                time
                for sensor, time in self._newest.items()
                if not self._platform.has(sensor, Inertial)
            ),
            default=-math.inf,
        )

    @property
    def lag(self) -> float:
        """How much of the past the window keeps, so that a late sensor counts at its own time."""
        late = (delay + _JITTER for sensor in self._delays if (delay := self._delay(sensor)))
        return max(self._settings.lag, 0.0, *late)

    def heard_until(self, sensor: Sensor) -> float:
        return self._newest.get(sensor, self.first)

    def silent(self, now: float | None = None) -> list[Sensor]:
        now = self.newest if now is None else now
        return [
            s
            for s in self._sensors
            if self.heard_until(s) < now - self._delay(s) - max(LEAP, self._overdue(s))
        ]

    def admit(
        self, sensor: Sensor, measurements: Measurements
    ) -> list[tuple[Sensor, Measurements]]:
        """What may be used now: these measurements, nothing, or held ones that these confirm."""
        if self.origin_ns is None:
            self.origin_ns = int(measurements.times_ns.min())
        admitted, held, self._held = [(sensor, measurements)], self._held, None
        leap = (
            float(self.seconds(measurements.times_ns.min())) - self.newest if self._newest else 0.0
        )
        if (
            leap > LEAP
            and held
            and abs(measurements.times_ns[0] - held[1].times_ns[-1]) < _SAME_LEAP_NS
        ):
            if leap > self._settings.longest_gap:
                raise EstimationError(
                    f"The stamps leap {leap:.1f} s ahead at {sensor.name}. "
                    "Run the two parts separately, or raise window.longest_gap."
                )
            admitted.insert(0, held)
        else:
            if held:
                held[0].counts["misdated"] += len(held[1].times_ns)
            if leap > LEAP:
                self._held, admitted = (sensor, measurements), []
        for source, batch in admitted:
            times_ns = batch.times_ns
            self._note_delay(source, float(self.seconds(times_ns.max())))
            self._oldest[source] = min(
                self._oldest.get(source, math.inf), float(self.seconds(times_ns.min()))
            )
            self._newest[source] = max(
                self._newest.get(source, -math.inf), float(self.seconds(times_ns.max()))
            )
        return admitted

    def next_end(self, finishing: bool) -> float | None:
        """Where the next update should end, if one is due. It waits for every sensor that keeps up."""
        settings = self._settings
        horizon = (self.newest if finishing else self._horizon()) + _JUST_AFTER
        if self.solved_until is None:
            due = self._first_located + max(
                settings.start_duration,
                0.0,
                *(s.start_duration for s in self._platform.all(SlowToStart)),
            )
            ready = math.isfinite(due) and (finishing or horizon >= due)
            return min(horizon, due + _LONGEST_STEP) if ready else None
        if horizon - self.solved_until >= (_JUST_AFTER if finishing else settings.update_period):
            longest = max(
                _LONGEST_STEP,
                settings.update_period,
                *(_MISSED * s.period for s in self._platform.all(Periodic)),
            )
            return min(horizon, self.solved_until + longest)
        return None

    def _overdue(self, sensor: Sensor) -> float:
        """The silence after which it has missed a delivery."""
        return _MISSED * getattr(sensor, "period", 0.0)

    def _note_delay(self, sensor: Sensor, time: float) -> None:
        """Against the IMU or the estimate. Scans and images are too much work to keep in a longer window."""
        imus = [each for each in self._sensors if self._platform.has(each, Inertial)]
        if sensor in imus or Measures.SCENE in sensor.measures:
            return
        clocks = [t for s, t in self._newest.items() if s in imus] + [
            self.solved_until or -math.inf
        ]
        delay = (now := max(clocks)) - time
        if max(self._delay(sensor), self._settings.patience) <= delay <= LONGEST_DELAY:
            self._delays[sensor] = delay, now
        elif sensor in self._delays and now > self._delays[sensor][1] + _DELAY_MEMORY:
            self._delays[sensor] = delay * (self._settings.patience <= delay <= LONGEST_DELAY), now

    def _delay(self, sensor: Sensor) -> float:
        """Zero for one that is in time."""
        return self._delays.get(sensor, (0.0, 0.0))[0]

    def _horizon(self) -> float:
        """The time up to which every sensor has delivered, but for those that are late or have fallen behind."""
        times = {s: self.heard_until(s) for s in self._sensors if not self._delay(s)}
        return min(
            (
                t
                for s, t in times.items()
                if t >= self.newest - max(self._settings.patience, self._overdue(s))
            ),
            default=self.newest,
        )
