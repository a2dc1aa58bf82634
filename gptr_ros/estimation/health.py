"""The health monitor: when the estimate can be trusted, and why not when it cannot.

ok        the measurements are explained, and hold the estimate
degraded  it is less sure than usual, and its σ says by how much
failed    the measurements contradict it, so that its σ cannot be trusted either
"""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from typing import Literal, NamedTuple, TypedDict, get_args

import numpy as np

from gptr_ros.sensors.condition import Code, Condition
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.roles import Inertial, Mapper
from gptr_ros.sensors.sensor import Measures, Sensor

Verdict = Literal["ok", "degraded", "failed"]

_RANKS = get_args(Verdict)
_SHORTEST_FAILURE = 0.5  # seconds; the estimate coasts through a few bad scans unharmed
_SHORTEST_DEGRADATION = 0.3  # seconds; anything shorter is one sensor's bad moment
_LONGEST_PAUSE = 1.0  # seconds between two spans of one cause, which are then told as one
_ONE_LOSS = 2.0  # seconds of failure that it takes to begin one new map and to trust it
_MOST_SPANS = 1000
_AFTER_FAILURE = "it goes on from where the failure before left it"


class Concern(NamedTuple):
    code: Code
    sensor: str
    cause: str


class Span(TypedDict):
    start_s: float
    """From the start of the trajectory."""
    end_s: float
    verdict: Verdict
    cause: str
    code: Code
    sensor: str
    """Its name. Empty if the cause is no sensor's."""


class Health(TypedDict):
    verdict: Verdict
    """The worst of the spans'."""
    spans: list[Span]
    """The stretches that are not ok, in order of time."""


class HealthMonitor:
    def __init__(self) -> None:
        self._spans: deque[Span] = deque(maxlen=_MOST_SPANS)
        self._last: dict[tuple[Verdict, Code, str], Span] = {}
        self._since, self._until = np.inf, -np.inf  # of the last update
        self._first = np.inf
        self._failed_sensor: str | None = None
        self.verdict: Verdict = "ok"
        self.causes: list[str] = []
        """Both are of the last update."""

    def current(self) -> Health:
        """What a supervisor can act on: a span shows once it is more than a bad moment, and until it cannot resume."""
        recent = [s for s in list(self._last.values()) if s["end_s"] > self._until - _LONGEST_PAUSE]
        settled = (s.copy() if s["start_s"] <= self._first else _settled(s) for s in recent)
        return _of_spans([span for span in settled if span])

    def note_start(self, start: float, platform: Platform) -> None:
        lidar = platform.first(Mapper)
        is_alone = sum(sensor.locates for sensor in platform.sensors) == 1
        if lidar and is_alone and lidar.unmeasured_until > start + _LONGEST_PAUSE:
            self._until, cause = (
                lidar.unmeasured_until,
                "the first scans are too far apart to start from",
            )
            self.add(start, self._until, "degraded", Concern("no_usable_data", lidar.name, cause))

    def note(
        self, since: float, until: float, platform: Platform, silent: Collection[Sensor]
    ) -> None:
        """Judge an update, which took in the measurements between these times."""
        since, found = max(since, self._until), list(_concerns(platform, silent))
        has_failed = any(verdict == "failed" for verdict, _ in found)
        if self._failed_sensor is not None and not (found or platform.world):
            found = [("degraded", Concern("after_failure", self._failed_sensor, _AFTER_FAILURE))]
        for verdict, concern in found:
            if has_failed and self.verdict == "ok":
                # What contradicts the estimate often comes one update after it has gone wrong.
                self.add(min(self._since, since), since, "degraded", concern)
            self.add(since, until, verdict, concern)
        self.verdict = "failed" if has_failed else "degraded" if found else "ok"
        self._since, self._until, self._first = since, until, min(since, self._first)
        self.causes = [concern.cause for _, concern in found]

    def add(self, since: float, until: float, verdict: Verdict, concern: Concern) -> None:
        """A span joins the last one of its kind, if that has only just ended."""
        last = self._last.get(kind := (verdict, concern.code, concern.sensor))
        if last and since - last["end_s"] < _LONGEST_PAUSE:
            last["start_s"], last["end_s"] = min(since, last["start_s"]), max(until, last["end_s"])
        else:
            last = self._last[kind] = _span(since, until, verdict, concern)
            self._spans.append(last)
        if verdict == "failed" and until - last["start_s"] >= _SHORTEST_FAILURE:
            self._failed_sensor = concern.sensor

    def health(self, start: float, end: float, failure: str = "") -> Health:
        """For a trajectory between these times. A `failure` has ended the run, or kept it from its goal."""
        spans = [span for span in map(_settled, list(self._spans)) if span]
        if failure:
            spans.append(
                _span(min(self._until, end), end, "failed", Concern("stopped", "", failure))
            )
        for span in spans:
            span["start_s"] = round(max(span["start_s"] - start, 0.0), 3)
            span["end_s"] = round(max(span["end_s"] - start, 0.0), 3)
        return _of_spans(spans)


def _concerns(platform: Platform, silent: Collection[Sensor]) -> Iterator[tuple[Verdict, Concern]]:
    """The estimate has failed if a sensor that locates the body contradicts it, and no other holds it."""
    locating = {
        sensor: Condition.ABSENT if sensor in silent else sensor.condition
        for sensor in platform.sensors
        if sensor.locates or Measures.SCENE in sensor.measures
    }
    conditions = set(locating.values())
    is_held = bool(conditions & {Condition.TRACKING, Condition.WEAK})
    has_imu = any(platform.has(s, Inertial) and s not in silent for s in platform.sensors)
    for sensor in platform.sensors:
        cause = f"{sensor.name} is silent" if sensor in silent else sensor.concern
        if cause:
            if sensor in locating and conditions == {Condition.ABSENT} and has_imu:
                cause += ", so only the IMU carries the estimate"
            has_failed = locating.get(sensor) is Condition.CONTRADICTED and not is_held
            concern = Concern("silent" if sensor in silent else sensor.code, sensor.name, cause)
            yield "failed" if has_failed else "degraded", concern


def with_closures(health: Health, closed: Sequence[tuple[float, float]]) -> Health:
    """A brief failure is only a degradation once loop closure has tied a time after it to one before."""
    spans, has_failed = list[Span](), False
    for span in health["spans"]:
        if span["verdict"] == "failed":
            is_bridged = any(earlier < span["start_s"] < later for earlier, later in closed)
            if is_bridged and span["end_s"] - span["start_s"] < _ONE_LOSS:
                cause = f"{span['cause']}; loop closure has since joined the new map to the old"
                span = span | {"verdict": "degraded", "cause": cause}
            else:
                has_failed = True
        if has_failed or span["code"] != "after_failure":
            spans.append(span)
    return _of_spans(spans)


def with_moment(health: Health, time: float, concern: Concern) -> Health:
    """With a brief degradation that ends at this time."""
    return with_span(health, time - _SHORTEST_DEGRADATION, time, concern)


def with_span(health: Health, since: float, until: float, concern: Concern) -> Health:
    """With a degradation between these times."""
    span = _span(round(max(since, 0.0), 3), round(until, 3), "degraded", concern)
    return _of_spans([*health["spans"], span])


def joined(earlier: Health, later: Health, seconds: float) -> Health:
    """The later one takes over this long after the earlier one's start."""
    before = [
        s | {"end_s": min(s["end_s"], seconds)} for s in earlier["spans"] if s["start_s"] < seconds
    ]
    after = [
        s | {"start_s": round(s["start_s"] + seconds, 3), "end_s": round(s["end_s"] + seconds, 3)}
        for s in later["spans"]
    ]
    return _of_spans([*before, *after])


def without(health: Health, resolved: Collection[tuple[Code, str]]) -> Health:
    """Without the spans of these codes and sensors."""
    return _of_spans([s for s in health["spans"] if (s["code"], s["sensor"]) not in resolved])


def failure_in(health: Health) -> str:
    """The longest failed span and its cause, as a sentence. Empty if there is none."""
    failed = [span for span in health["spans"] if span["verdict"] == "failed"]
    if not failed:
        return ""
    worst = max(failed, key=lambda span: span["end_s"] - span["start_s"])
    others = f", and in {len(failed) - 1} more spans" if failed[1:] else ""
    return f"The estimate failed from {worst['start_s']:.1f} to {worst['end_s']:.1f} s{others}: {worst['cause']}."


def _span(since: float, until: float, verdict: Verdict, concern: Concern) -> Span:
    code, sensor, cause = concern
    return Span(start_s=since, end_s=until, verdict=verdict, cause=cause, code=code, sensor=sensor)


def _of_spans(spans: list[Span]) -> Health:
    spans = sorted(spans, key=lambda span: span["start_s"])
    verdicts = [span["verdict"] for span in spans]
    return Health(verdict=max(verdicts, key=_RANKS.index, default="ok"), spans=spans)


def _settled(span: Span) -> Span | None:
    """A copy, with a brief failure as a degradation. A brief degradation is dropped."""
    seconds = span["end_s"] - span["start_s"]
    if span["verdict"] == "failed":
        settled = span.copy()
        settled["verdict"] = "failed" if seconds >= _SHORTEST_FAILURE else "degraded"
        return settled
    return span.copy() if seconds >= _SHORTEST_DEGRADATION else None
