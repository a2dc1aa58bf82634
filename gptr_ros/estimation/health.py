"""The health monitor: when the estimate can be trusted, and why not when it cannot.

ok        the measurements are explained, and hold the estimate
degraded  it is less sure than usual, and its σ says by how much
failed    the measurements contradict it, so that its σ cannot be trusted either
"""

import re
from collections import deque
from collections.abc import Collection, Sequence
from typing import Literal, TypedDict, get_args

import numpy as np

from gptr_ros.sensors.condition import Condition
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


class Span(TypedDict):
    start_s: float
    """From the start of the trajectory."""
    end_s: float
    verdict: Verdict
    cause: str


class Health(TypedDict):
    verdict: Verdict
    """The worst of the spans'."""
    spans: list[Span]
    """The stretches that are not ok, in order of time."""


class HealthMonitor:
    def __init__(self) -> None:
        self._spans: deque[Span] = deque(maxlen=_MOST_SPANS)
        self._since, self._until = np.inf, -np.inf  # of the last update
        self._has_failed = False
        self.now: tuple[Verdict, str] = "ok", ""

    def note_start(self, start: float, platform: Platform) -> None:
        lidar = platform.first(Mapper)
        is_alone = sum(sensor.locates for sensor in platform.sensors) == 1
        until = lidar.unmeasured_until if lidar and is_alone else start
        if until > start + _LONGEST_PAUSE:
            self._extend(
                start, until, "degraded", "the first scans are too far apart to start from"
            )
            self._until = until

    def note(
        self, since: float, until: float, platform: Platform, silent: Collection[Sensor]
    ) -> None:
        """Judge an update, which took in the measurements between these times."""
        sensors = platform.sensors
        conditions = {s: Condition.ABSENT if s in silent else s.condition for s in sensors}
        causes = [f"{s.name} is silent" if s in silent else s.concern for s in sensors]
        locating = [conditions[s] for s in sensors if s.locates or Measures.SCENE in s.measures]
        cause = "; ".join(filter(None, causes))
        if set(locating) == {Condition.ABSENT} and any(
            platform.has(s, Inertial) and s not in silent for s in sensors
        ):
            cause += ", so only the IMU carries the estimate"
        verdict: Verdict = "degraded" if cause else "ok"
        if Condition.CONTRADICTED in locating and not {Condition.TRACKING, Condition.WEAK} & set(
            locating
        ):
            verdict = "failed"
        elif self._has_failed and not platform.frames:
            verdict, cause = "degraded", cause or _AFTER_FAILURE
        since = max(since, self._until)
        if verdict == "failed" and self.now[0] == "ok":
            # What contradicts the estimate often comes one update after it has gone wrong.
            self._extend(min(self._since, since), since, "degraded", cause)
        self._extend(since, until, verdict, cause)
        self._since, self._until, self.now = since, until, (verdict, cause)

    def health(self, start: float, end: float, failure: str = "") -> Health:
        """For a trajectory between these times. A `failure` has ended the run, or kept it from its goal."""
        spans = [span for span in map(_settled, list(self._spans)) if span]
        if failure:
            spans.append(
                Span(start_s=min(self._until, end), end_s=end, verdict="failed", cause=failure)
            )
        for span in spans:
            span["start_s"] = round(max(span["start_s"] - start, 0.0), 3)
            span["end_s"] = round(max(span["end_s"] - start, 0.0), 3)
        return _of_spans(spans)

    def _extend(self, since: float, until: float, verdict: Verdict, cause: str) -> None:
        if verdict == "ok":
            return
        last = self._spans[-1] if self._spans else None
        if (
            last
            and last["verdict"] == verdict
            and _kind(last["cause"]) == _kind(cause)
            and since - last["end_s"] < _LONGEST_PAUSE
        ):
            last["end_s"] = until
        else:
            self._spans.append(
                last := Span(start_s=since, end_s=until, verdict=verdict, cause=cause)
            )
        if verdict == "failed" and until - last["start_s"] >= _SHORTEST_FAILURE:
            self._has_failed = True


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
        if has_failed or span["cause"] != _AFTER_FAILURE:
            spans.append(span)
    return _of_spans(spans)


def failure_in(health: Health) -> str:
    """The longest failed span and its cause, as a sentence. Empty if there is none."""
    failed = [span for span in health["spans"] if span["verdict"] == "failed"]
    if not failed:
        return ""
    worst = max(failed, key=lambda span: span["end_s"] - span["start_s"])
    others = f", and in {len(failed) - 1} more spans" if failed[1:] else ""
    return f"The estimate failed from {worst['start_s']:.1f} to {worst['end_s']:.1f} s{others}: {worst['cause']}."


def _of_spans(spans: list[Span]) -> Health:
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


def _kind(cause: str) -> str:
    """Without its numbers, which change from update to update."""
    return re.sub(r"[-\d.]+", "", cause)
