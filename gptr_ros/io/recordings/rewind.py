"""Tell a recording that has looped or been rewound from a message that is merely late, and from a clock's step."""

from collections.abc import Iterable
from functools import partial

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import MessageError
from gptr_ros.messages.clock_steps import ClockStep, StepDetector, marked, stepped_ns
from gptr_ros.messages.serialization import Topic, read_header
from gptr_ros.messages.tf import TF_MESSAGE

Arrival = tuple[Topic, bytes]

_STALE_NS = NS_PER_S * 6 // 10  # behind its topic's newest stamp
_CONFIRMATION_NS = NS_PER_S * 15 // 100  # of stale stamps that advance, with no fresh one between
_MOST_HELD = 500
_NEAR_NS = 2 * NS_PER_S  # of a stamp to the system's time, or to its topic's first
_GOES_ON_NS = NS_PER_S * 15 // 100  # within which another topic has passed a message on


class RewindWatch:
    """Holds stale messages back until it is clear which they are."""

    def __init__(self) -> None:
        self._newest: dict[Topic, list[int]] = {}
        self._held: list[tuple[int, Arrival]] = []

    def check(self, arrival: Arrival) -> tuple[bool, list[Arrival]]:
        """Whether time has gone back, and the messages to pass on: after a reset, if it has."""
        topic, raw = arrival
        if topic.type == TF_MESSAGE:
            return False, [arrival]  # it has many publishers, and no header
        try:
            stamp = read_header(raw, topic.encoding).stamp_ns - stepped_ns(raw)
        except MessageError:
            return False, [arrival]  # its stream will count it
        # The older of the last two, so that one stamp from the future does not make the rest stale.
        recent = self._newest.setdefault(topic, [stamp, stamp])
        if stamp >= min(recent) - _STALE_NS:
            recent[:] = recent[1], stamp
            late = [held for _, held in self._held if held[0] == topic]
            self._held = [pair for pair in self._held if pair[1][0] != topic]
            return False, [*late, arrival]

        self._held.append((stamp, arrival))
        own = [time for time, held in self._held if held[0] == topic]
        if len(own) < 3 or (own[-1] - min(own) < _CONFIRMATION_NS and len(own) < _MOST_HELD):
            return False, []
        held, self._held, self._newest = self._held, [], {}
        return True, [message for _, message in held]


class Intake:
    """What a node's messages go through first: steps of their clocks are marked, and rewinds found."""

    def __init__(self) -> None:
        self._watch = RewindWatch()
        self._detectors: dict[Topic, StepDetector] = {}
        self._first_ns: dict[Topic, int] = {}  # stamps
        self._advanced_ns: dict[Topic, tuple[int, int]] = {}  # the newest stamp, and when it came
        self._now_ns = self._system_ns = 0

    def take(
        self, arrivals: Iterable[Arrival], now_ns: int, system_ns: int
    ) -> tuple[bool, list[Arrival]]:
        """As `RewindWatch.check`. `now_ns` is by a steady clock, or a simulated one."""
        self._now_ns, self._system_ns = now_ns, system_ns
        checked: list[Arrival] = []
        for topic, raw in arrivals:
            if topic not in self._detectors:
                self._detectors[topic] = StepDetector(topic, True, partial(self._is_rewind, topic))
            checked += [(topic, each) for each in self._detectors[topic].add(now_ns, raw)]
        for topic, detector in self._detectors.items():
            checked += [(topic, raw) for raw in detector.flush(now_ns)]
        has_rewound, passed = False, list[Arrival]()
        for topic, raw in checked:
            rewound, due = self._watch.check((topic, marked(raw, None) if has_rewound else raw))
            if rewound:
                has_rewound, passed = True, []
            passed += due
        if has_rewound:
            return True, self._after_a_rewind(passed)
        self._note(passed)
        return False, passed

    def _after_a_rewind(self, passed: list[Arrival]) -> list[Arrival]:
        """The clocks begin again, with no steps."""
        held = [(topic, raw) for topic, each in self._detectors.items() for raw in each.flush()]
        self._detectors, self._advanced_ns = {}, {}
        return [(topic, marked(raw, None)) for topic, raw in passed + held]

    def _note(self, passed: list[Arrival]) -> None:
        for topic, raw in dict(passed).items():
            if topic.type == TF_MESSAGE:
                continue
            try:
                stamp_ns = read_header(raw, topic.encoding).stamp_ns
            except MessageError:
                continue
            self._first_ns.setdefault(topic, stamp_ns)
            if stamp_ns - stepped_ns(raw) > self._advanced_ns.get(topic, (0, 0))[0]:
                self._advanced_ns[topic] = stamp_ns - stepped_ns(raw), self._now_ns

    def _is_rewind(self, topic: Topic, step: ClockStep) -> bool:
        """A loop or a simulator's reset takes every topic back to the start, and is not on the system's clock."""
        if step.size_ns > -_STALE_NS or step.stamp_ns > self._first_ns.get(topic, 0) + _NEAR_NS:
            return False
        stamps_ns = step.stamp_ns, step.stamp_ns - step.size_ns
        is_present = any(abs(stamp_ns - self._system_ns) < _NEAR_NS for stamp_ns in stamps_ns)
        others = self._advanced_ns.keys() - {topic}
        return not (is_present or any(self._goes_on(other, step) for other in others))

    def _goes_on(self, topic: Topic, step: ClockStep) -> bool:
        """Without such a step of its own. So the last topic to go back ends the estimate, however it lags."""
        own = (each.size_ns for each in self._detectors[topic].steps)
        has_followed = any(abs(size_ns - step.size_ns) < _NEAR_NS for size_ns in own)
        return 0 <= self._now_ns - self._advanced_ns[topic][1] < _GOES_ON_NS and not has_followed
