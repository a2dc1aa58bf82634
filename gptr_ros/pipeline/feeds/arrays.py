"""A program's arrays, which may come in any order and in batches of any length.

They are put in the order of time as far as a short wait allows. They are also logged to a temporary
file, so that a corrected fault or a batch that came too late loses nothing, and calls that overlap
in time can be played again as one.
"""

import heapq
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.disk import Spool
from gptr_ros.errors import EstimationError, InputError
from gptr_ros.estimation.estimator import Update
from gptr_ros.io.recordings.playback import interleave, primed
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.pipeline.checks.common import other_clock
from gptr_ros.pipeline.checks.live import LiveChecks
from gptr_ros.pipeline.feeds.calls import Calls
from gptr_ros.pipeline.session import Session
from gptr_ros.pipeline.supervisor import Batch, StartAgain, Supervisor
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import Fault
from gptr_ros.sensors.kind import SensorKind

log = logging.getLogger(__name__)

_PATIENCE_NS = 5 * NS_PER_S  # for which a sensor that has fallen behind is waited for
_MOST_LOGGED = 2 << 30  # bytes; after that a restart drops the past, as in a node
_FEW_LATE = 0.01  # the share of a sensor's measurements that is not worth a second pass
_MANY_LATE = 0.25  # and the share that is worth one on the way, so that such passes stay few


class ArrayFeed:
    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._calls: dict[str, Calls] = {}  # by topic
        self._log: dict[str, Spool] = {}
        self._is_in_order = True  # whether each sensor's batches were fed one after the other
        self._logged_bytes = 0
        self._waiting: list[tuple[int, int, Stream, Measurements]] = []  # a heap, by due time
        self._order = itertools.count()
        self._newest_ns: dict[Stream, int] = {}

    def add(self, kind: SensorKind, topic: Topic, batch: Any) -> None:
        rig = self._supervisor.rig
        if getattr(rig.settings, kind.name).topic == "none":
            return
        if not rig.stream(topic.name):
            rig = _with_topic(rig, kind, topic)
        stream = rig.stream(topic.name)
        assert stream
        parts, self._supervisor.rig = stream.accept(batch), rig
        self._write(topic.name, batch)
        self._persist(lambda: self._push((stream, part) for part in parts))

    def catch_up(self, until_ns: float) -> None:
        """Stop waiting for sensors that have fallen behind, up to that time at least."""
        self._persist(lambda: self._use_until(until_ns), again=True)
        if not ((session := self._supervisor.session) and session.last_update):
            self._check_times(are_all=False)

    def finish(self) -> None:
        self._check_times(are_all=True)
        self._persist(self._use_the_rest, again=True)

    @property
    def _located_ns(self) -> float:
        return max(
            (self._newest_ns.get(s, -np.inf) for s in self._supervisor.rig.locating),
            default=-np.inf,
        )

    def _check_times(self, are_all: bool) -> None:
        rig = self._supervisor.rig
        for stream in rig.streams:
            if calls := self._calls.get(stream.topic.name):
                calls.check_times(stream.topic.sensor_name, stream is rig.imu, are_all)

    def _persist(self, step: Callable[[], None], again: bool = False) -> None:
        """Take a step. If the estimate starts anew during it, replay the log, and perhaps take it `again`."""
        steps = [step]
        while steps:
            try:
                steps[0]()
                del steps[0]
            except StartAgain:
                steps = [self._replay, step] if again else [self._replay]

    def _push(self, batches: Iterable[Batch]) -> None:
        for stream, batch in batches:
            self._supervisor.check(stream, batch)
            heapq.heappush(self._waiting, (stream.due_ns(batch), next(self._order), stream, batch))
            self._newest_ns[stream] = max(self._newest_ns.get(stream, 0), int(batch.times_ns.max()))
            self._release(
                max(min(self._newest_ns.values()), self._located_ns - _PATIENCE_NS), located=True
            )

    def _release(self, until_ns: float, located: bool = False) -> None:
        """If `located`, no further than a sensor that locates has come."""
        until_ns = min(until_ns, self._located_ns) if located else until_ns
        while self._waiting and self._waiting[0][0] <= until_ns:
            self._run(self._supervisor.take(*heapq.heappop(self._waiting)[2:]))

    def _run(self, updates: Iterator[Update]) -> None:
        """After a failure nothing more is estimated, but the checks go on, and may yet find its cause."""
        try:
            for _ in () if self._supervisor.failure else updates:
                pass
        except EstimationError as error:
            self._supervisor.failure = error

    def _use_until(self, until_ns: float) -> None:
        self._release(max(until_ns, self._located_ns))
        session, can_do_better = self._supervisor.session, self._log and not self._is_in_order
        if can_do_better and (
            self._supervisor.failure or (session and _has_missed(session, _MANY_LATE))
        ):
            self._replay()
            self._release(max(until_ns, self._located_ns))

    def _use_the_rest(self) -> None:
        supervisor = self._supervisor
        if self._log and not self._is_in_order:
            self._replay()
        supervisor.correct(_of_disjoint_clocks(supervisor.rig, self._newest_ns))
        self._release(np.inf)
        if self._log and (not supervisor.session or _has_missed(supervisor.session, _FEW_LATE)):
            self._replay()
            self._release(np.inf)
        if supervisor.session:
            self._run(supervisor.updates(supervisor.session, finishing=True))
        supervisor.correct(supervisor.checks.at_end(supervisor.rig))

    def _write(self, name: str, batch: Any) -> None:
        if name not in self._calls:
            self._calls[name] = Calls(batch)
        self._is_in_order &= self._calls[name].note(batch)
        columns = [np.asarray(column) for column in batch]
        self._logged_bytes += sum(column.nbytes for column in columns)
        if self._logged_bytes > _MOST_LOGGED:
            self._log.clear()
        else:
            if name not in self._log:
                self._log[name] = Spool()
            self._log[name].append(columns)

    def _replay(self) -> None:
        """Start anew on all the streams at once, with all that has been added, now in the order of time."""
        supervisor = self._supervisor
        supervisor.reset("the arrays are played again")
        rig = supervisor.rig = supervisor.rig.with_settings(supervisor.rig.settings)
        supervisor.checks = LiveChecks(supervisor.host.frames)
        self._waiting, self._newest_ns, self._is_in_order = [], {}, True
        if not self._log:
            log.warning("Starting anew from here: the earlier measurements are too many to keep.")
            return
        batches = primed(interleave({stream: self._logged(stream) for stream in rig.streams}))
        if rig.locating:
            supervisor.start(rig)
        self._push((stream, batch) for _, stream, batch in batches)

    def _logged(self, stream: Stream) -> Iterator[Measurements]:
        calls, records = self._calls[stream.topic.name], list(self._log[stream.topic.name].records)
        for numbers in calls.in_order():
            yield from stream.accept(calls.as_one([records[number].read() for number in numbers]))


def _with_topic(rig: Rig, kind: SensorKind, topic: Topic) -> Rig:
    present = rig.selection.of(kind.name)
    if present and kind.is_single:
        raise InputError(
            f"A run takes one {kind.name}, and has {present[0].sensor_name!r}. Leave {topic.sensor_name!r} out."
        )
    kind.preload(rig, is_needed=True)
    grown = rig.changed_to(rig.selection.with_topics(kind.name, [*present, topic]))
    if reason := grown.left_out.get(topic.name):
        raise InputError(f"{topic.sensor_name!r} cannot be used: {reason}.")
    return grown


def _has_missed(session: Session, share: float) -> bool:
    counts = (sensor.counts for sensor in session.estimator.sensors)
    return any(count["late"] + count["misdated"] > share * count["received"] for count in counts)


def _of_disjoint_clocks(rig: Rig, newest_ns: Mapping[Stream, int]) -> list[Fault]:
    """Sensors that were added one after the other show their clocks only by their spans."""
    spans = {
        s: (s.first_ns, newest_ns[s])
        for s in rig.streams
        if s.first_ns is not None and s in newest_ns
    }
    if not (rig.imu in spans and rig.imu and rig.streams[0] in spans):
        return []
    (imu_first, imu_last), (first, last) = spans[rig.imu], spans[rig.streams[0]]
    if imu_first <= last and first <= imu_last:
        return []
    return [other_clock(rig, rig.imu, (imu_last - last) / NS_PER_S)]
