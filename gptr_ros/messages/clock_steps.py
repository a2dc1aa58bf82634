"""The one detector of steps in a sensor's clock, for recordings and nodes alike.

A message's lead is its stamp less its time of arrival. Delays only lower it, so the highest lead of a
few seconds, the level, compares the two clocks. A step is a jump of the stamps that moves the level by
as much, and for good. A dropout is a jump that leaves the level alone. A stall, or a step of the
recorder's clock, moves the level with no jump.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import MessageError
from gptr_ros.messages.serialization import Headerless, Topic, read_header
from gptr_ros.messages.tf import TF_MESSAGE

# All in seconds.
_LEAST_STEP = 0.04
_LEAST_SCATTER = 0.001  # of a level
_LEAST_PROOF = 0.18  # for which a new level must have held
_LOOK_AHEAD = 1.5  # for which a recording is read on, before a jump is judged
_LONGEST_HOLD = 6.0  # of stamps, however they arrive
_LONGEST_PAUSE = 1.0  # of arrivals at a step; across a longer one, anything may have happened
_BIN = 0.1  # in which one lead is kept
_LEVEL = 2.0  # of leads that make a level
_TREND = 12.0  # of leads that show how the level drifts
_MEMORY = 120.0  # of earlier levels
_LONGEST_QUEUE = 10.0  # by which messages may be delayed on their way

_MOST_DRIFT = 0.1  # seconds a second; beyond it, the arrivals do not keep the sensor's pace
_FEWEST_BEFORE, _FEWEST_AFTER, _MOST_HELD = 4, 3, 20_000  # bins, messages, messages
_MOST_BINS = 12_000


class ClockStep(NamedTuple):
    size_ns: int
    total_ns: int
    """With all the steps before it."""
    stamp_ns: int
    """The first after it, uncorrected."""

    def describe(self, name: str) -> str:
        return f"the clock of {name} stepped by {self.size_ns / NS_PER_S:+.3f} s"


class _Marked(bytes):
    """Unlike plain bytes, it takes attributes."""


def step_of(raw: bytes) -> ClockStep | None:
    """The last step before a message that a detector has passed on."""
    return getattr(raw, "step", None)


def stepped_ns(raw: bytes) -> int:
    """What to take from a message's times, to put them on the clock that its stream began with."""
    return step.total_ns if (step := step_of(raw)) else 0


def marked(raw: bytes, step: ClockStep | None) -> bytes:
    """The bytes stay as they are, since a message may hold more times than its header's."""
    if step is step_of(raw):
        return raw
    message: Any = raw if isinstance(raw, Headerless | _Marked) else _Marked(raw)
    message.step = step
    return message


class _Message(NamedTuple):
    """Times are seconds from those of the stream's first message."""

    stamp: float
    arrival: float
    stamp_ns: int
    raw: bytes


class _Rhythm:
    """The usual intervals between a stream's stamps."""

    def __init__(self) -> None:
        self._intervals: deque[float] = deque(maxlen=64)
        self._count, self._shares_stamps = 0, False
        self.shortest, self.period, self.longest = -np.inf, 0.0, np.inf

    def add(self, interval: float) -> None:
        self._intervals.append(interval)
        self._count += 1
        if self._count < 16 or self._count % (16 if self._count < 256 else 256) == 0:
            ahead = sorted(each for each in self._intervals if each > 0)
            self._shares_stamps = self._intervals.count(0.0) > len(self._intervals) / 4
            if count := len(ahead):
                self.shortest, self.longest = ahead[count // 20], ahead[count * 3 // 4]
                self.period = ahead[(count - 1) // 2]

    def jump(self, interval: float) -> float:
        """By how much an interval differs from the period. Zero if it is a usual one."""
        is_usual = self.shortest - _LEAST_STEP / 2 < interval < self.longest + _LEAST_STEP / 2
        if is_usual or abs(interval - self.period) < _LEAST_STEP:
            return 0.0
        return 0.0 if interval == 0 and self._shares_stamps else interval - self.period

    @property
    def is_regular(self) -> bool:
        return self.longest - self.shortest < self.period / 4


class _Levels(NamedTuple):
    """Of the leads before a jump."""

    last: float
    drift: float  # seconds a second
    scatter: float  # of the level
    delay: float  # of a usual bin, behind its level
    earlier: Floats


class _History:
    """The highest lead of each bin of stamps, and a fingerprint of its first message."""

    def __init__(self) -> None:
        self._bins: deque[list[float]] = deque(maxlen=round(_MEMORY / _BIN))
        self._prints: dict[int, None] = {}
        self._stamp = -np.inf

    def add(self, message: _Message, lead: float) -> None:
        """The bins' time only runs forwards, whatever the stamps do."""
        since = abs(message.stamp - self._stamp)
        if since < 0.9 * _BIN:
            if lead > self._bins[-1][1]:
                self._bins[-1][1] = lead
            return
        time = self._bins[-1][0] + min(since, _LEVEL / 2) if self._bins else 0.0
        self._bins.append([time, lead])
        self._stamp, self._prints[_fingerprint(message)] = message.stamp, None
        if len(self._prints) > _MOST_BINS:
            del self._prints[next(iter(self._prints))]

    def has_seen(self, message: _Message) -> bool:
        return _fingerprint(message) in self._prints

    @property
    def level(self) -> float:
        end, level = self._bins[-1][0], -np.inf
        for time, lead in reversed(self._bins):
            if time < end - _LEVEL:
                break
            level = max(level, lead)
        return level

    def levels(self) -> _Levels | None:
        """None where the arrivals say nothing of the stamps, as in a bag that is played fast."""
        if len(self._bins) < _FEWEST_BEFORE:
            return None
        times, leads = np.transpose(self._bins)
        (recent,) = np.nonzero(times > times[-1] - _TREND)
        starts = recent[:: -(-len(recent) // 6)]
        ends = np.append(starts[1:], len(times)) - 1
        highest = np.maximum.reduceat(leads, starts)
        changes = np.diff(highest)
        drift = float(np.median(changes / np.diff(times[ends])))
        if abs(drift) > _MOST_DRIFT:
            return None
        firsts = np.unique(times // _LEVEL, return_index=True)[1]
        earlier = np.maximum.reduceat(leads, firsts)[:-1]
        delay = float(np.median(np.repeat(highest, ends + 1 - starts) - leads[recent]))
        return _Levels(self.level, drift, float(np.median(np.abs(changes))), delay, earlier)


def _fingerprint(message: _Message) -> int:
    """The middle, as a scan may begin and end with the sky."""
    middle = len(message.raw) // 2
    return hash((message.stamp_ns, message.raw[max(middle - 1000, 4) : middle + 1000]))


class StepDetector:
    """Passes one topic's messages on in order, `marked`. It holds them back while a jump is in doubt."""

    def __init__(
        self,
        topic: Topic,
        is_live: bool = False,
        is_rewind: Callable[[ClockStep], bool] = lambda _: False,
    ) -> None:
        """Live, it decides sooner, and a dropout delays nothing. `is_rewind` has a veto."""
        self._topic, self._is_live, self._is_rewind = topic, is_live, is_rewind
        self._rhythm, self._history = _Rhythm(), _History()
        self._origins_ns: tuple[int, int] | None = None
        self._last: _Message | None = None
        self._held: list[_Message] = []
        self._jump = 0.0
        self._before: _Levels | None = None
        self._uncorrected: deque[float] = deque(maxlen=20)  # jumps
        self._disordered_until = -np.inf  # by arrival
        self._total = 0.0
        self.steps: deque[ClockStep] = deque(maxlen=100)

    def add(self, arrival_ns: int, raw: bytes) -> list[bytes]:
        if not (stamp_ns := self._stamp_ns(raw)):
            return [self._marked(raw)]  # its stream will count it
        self._origins_ns = origins = self._origins_ns or (stamp_ns, arrival_ns)
        stamp, arrival = (stamp_ns - origins[0]) / NS_PER_S, (arrival_ns - origins[1]) / NS_PER_S
        return self._take([_Message(stamp, arrival, stamp_ns, raw)])

    def flush(self, now_ns: int | None = None) -> list[bytes]:
        """Decide on what is held, as nothing more will come. Given the time, only if nothing has for long."""
        passed: list[bytes] = []
        while self._held and self._origins_ns:
            now = np.inf if now_ns is None else (now_ns - self._origins_ns[1]) / NS_PER_S
            if abs(now - self._held[-1].arrival) < self._longest_pause:
                break
            passed += self._take(self._decide(passed))
        return passed

    def _stamp_ns(self, raw: bytes) -> int:
        """TF has a count of transforms before the first one's header."""
        try:
            opening = raw[:4] + raw[8:] if self._topic.type == TF_MESSAGE else raw
            return read_header(opening, self._topic.encoding).stamp_ns
        except MessageError:
            return 0

    @property
    def _longest_pause(self) -> float:
        return _LONGEST_PAUSE + 2 * self._rhythm.period

    def _lead(self, message: _Message) -> float:
        return message.stamp - self._total - message.arrival

    def _marked(self, raw: bytes) -> bytes:
        return marked(raw, self.steps[-1]) if self.steps else raw

    def _take(self, messages: list[_Message]) -> list[bytes]:
        passed, waiting = list[bytes](), messages[::-1]
        while waiting:
            message = waiting.pop()
            is_undone = bool(self._held) and self._undoes_the_jump(message)
            if is_undone or (self._held and self._ends_the_hold(message)):
                waiting += [message, *self._decide(passed, is_undone)[::-1]]
            elif self._held or self._begins_a_hold(message):
                self._held.append(message)
                if self._is_full(self._held):
                    waiting += self._decide(passed)[::-1]
            else:
                passed.append(self._pass(message))
        return passed

    def _pass(self, message: _Message) -> bytes:
        if self._last:
            self._rhythm.add(message.stamp - self._last.stamp)
        self._last = message
        self._history.add(message, self._lead(message))
        return self._marked(message.raw)

    def _begins_a_hold(self, message: _Message) -> bool:
        if not (self._last and (jump := self._rhythm.jump(message.stamp - self._last.stamp))):
            return False
        if message.arrival <= self._disordered_until and message.stamp < self._last.stamp:
            self._disordered_until = message.arrival + _LEVEL
        rise = self._lead(message) - self._history.level
        # The first message after a step forwards may have been delayed by more than the step.
        may_be_step = rise / jump > 0.25 or (jump > 0 and not self._is_live)
        is_unbroken = 0 <= message.arrival - self._last.arrival < self._longest_pause
        self._jump, self._before = jump, None
        if may_be_step and is_unbroken and message.arrival > self._disordered_until:
            self._before = self._history.levels()
        if may_be_step and not self._before:
            self._uncorrected.append(jump)
        return self._before is not None

    def _ends_the_hold(self, message: _Message) -> bool:
        """Whether it may be the next step, or the clock of the arrivals has gone back."""
        if message.arrival < self._held[-1].arrival:
            return True
        jump = self._rhythm.jump(message.stamp - self._held[-1].stamp)
        return bool(jump) and (self._lead(message) - max(map(self._lead, self._held))) / jump > 0.5

    def _undoes_the_jump(self, message: _Message) -> bool:
        """As after stamps that were stray, or that came out of order."""
        assert self._last
        last, jump = self._held[-1], self._jump
        interval, rise = message.stamp - last.stamp, self._lead(message) - self._lead(last)
        is_in_front = last.stamp < self._last.stamp < message.stamp
        may_have_been_late = abs(jump) < _LONGEST_PAUSE or rise > abs(jump) / 10
        has_skipped = interval > 1.5 * self._rhythm.period and may_have_been_late
        if is_in_front and has_skipped and len(self._held) < _FEWEST_AFTER:
            return True
        changes = self._rhythm.jump(interval), rise
        return all(abs(change + jump) < abs(jump) / 2 for change in changes)

    def _is_full(self, held: list[_Message]) -> bool:
        first, last = held[0], held[-1]
        span = last.stamp - first.stamp
        wanted = _LEAST_PROOF if self._is_live else _LOOK_AHEAD
        has_proof = min(span, last.arrival - first.arrival) >= wanted
        is_too_long = span > _LONGEST_HOLD or len(held) > _MOST_HELD
        return len(held) >= _FEWEST_AFTER and (has_proof or is_too_long)

    def _decide(self, passed: list[bytes], is_undone: bool = False) -> list[_Message]:
        """Passes the first held message on. The others are returned, to be looked at again."""
        held, self._held = self._held, []
        first = held[0]
        proof = _LOOK_AHEAD / 2 if is_undone else _LEAST_PROOF
        if len(held) < _FEWEST_AFTER or held[-1].stamp - first.stamp < proof:
            if (self._lead(first) - self._history.level) / self._jump > 0.5:
                self._disordered_until = first.arrival + _LEVEL
        elif size_ns := round(self._size(held) * NS_PER_S):
            total_ns = size_ns + (self.steps[-1].total_ns if self.steps else 0)
            step = ClockStep(size_ns, total_ns, first.stamp_ns)
            is_replay = size_ns < 0 and any(map(self._history.has_seen, held))
            if not (is_replay or self._is_rewind(step)):
                self.steps.append(step)
                self._total, self._jump = total_ns / NS_PER_S, 0.0
        if self._jump:
            self._uncorrected.append(self._jump)
        passed.append(self._pass(first))
        return held[1:]

    def _size(self, held: list[_Message]) -> float:
        """Zero unless it is a step beyond doubt."""
        assert self._before
        before, jump, rhythm = self._before, self._jump, self._rhythm
        leads = np.array(list(map(self._lead, held))) - before.last
        rise = float(leads[len(leads) // 3 :].max())
        span = held[-1].stamp - held[0].stamp
        error = abs(before.drift) * (span + _LEVEL / 2) + max(before.scatter, _LEAST_SCATTER)
        is_clear = abs(jump - rise) + error < abs(jump) / 2 and abs(rise) > before.delay
        if not is_clear or self._is_a_return(rise):
            return 0.0
        # Only lost messages make the jump more than the rise, and a delay that has not passed looks the same.
        unsettled = abs(leads[: len(leads) // 2].max() - leads[len(leads) // 2 :].max())
        unlucky = before.delay / np.sqrt(min(len(held), span / _BIN))
        if abs(jump - rise) < error + 2 * before.scatter + 3 * (unsettled + unlucky):
            return jump
        if not self._is_full(held):
            return 0.0
        if rhythm.is_regular:
            return jump - max(round((jump - rise) / rhythm.period), 0) * rhythm.period
        return rise

    def _is_a_return(self, rise: float) -> bool:
        """To an earlier level: a queue has dropped its backlog, or a jump that was let through is undone."""
        assert self._before
        near = abs(rise) / 2
        if not (np.abs(self._before.earlier - self._before.last - rise) < near).any():
            return False
        is_undone = any(abs(jump + rise) < near / 2 for jump in self._uncorrected)
        return is_undone or 0 < rise < _LONGEST_QUEUE


def with_steps_marked(
    topic: Topic, messages: Iterable[tuple[int, bytes]]
) -> Iterator[tuple[int, bytes]]:
    """Of a recorded topic, whose messages come with the times of their recording."""
    detector, arrivals_ns = StepDetector(topic), deque[int]()
    for arrival_ns, raw in messages:
        arrivals_ns.append(arrival_ns)
        for passed in detector.add(arrival_ns, raw):
            yield arrivals_ns.popleft(), passed
    yield from zip(arrivals_ns, detector.flush(), strict=True)
