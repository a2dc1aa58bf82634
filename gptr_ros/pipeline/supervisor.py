"""Start a session on the rig, check what it is fed, and start anew when a check demands it."""

import logging
from collections.abc import Iterator, Sequence

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import EstimationError, GptrError
from gptr_ros.estimation.estimator import Update
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.pipeline.checks.common import Checks
from gptr_ros.pipeline.checks.live import LiveChecks
from gptr_ros.pipeline.refusal import Refusal, Standing
from gptr_ros.pipeline.session import Host, Session
from gptr_ros.pipeline.start_poses import with_start_hint
from gptr_ros.rig.calibration_files import load_calibration
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.rig.selection import Selection
from gptr_ros.sensors.checks import Fault, another_imu

log = logging.getLogger(__name__)

Batch = tuple[Stream, Measurements]

_GATHER_NS = NS_PER_S // 4  # of data before a start, during which other sensors and TF can turn up
_MOST_GATHERED = 2000  # batches
_MOST_TRIES = 2  # of correcting the same settings


class StartAgain(Exception):
    """The session has been dropped. Whoever can, feeds the measurements again from the first."""


class CannotJoin(StartAgain):
    """A stream needs a session that starts with it."""


class Supervisor:
    def __init__(self, settings: BaseSettings, host: Host) -> None:
        settings = with_start_hint(settings, host.initial_poses)
        self.host, self.rig = host, Rig(Selection(), settings, load_calibration(settings))
        self.checks: Checks = LiveChecks(host.frames)
        self.session: Session | None = None
        self.failure: GptrError | None = None
        """What has ended the session early."""
        self.corrections: list[Fault] = []
        self.refusal = Refusal()
        self.restarts = 0
        self.predecessor: Session | None = None
        """A live session that the next one goes on from."""
        self._gathered: list[Batch] = []

    def start(self, rig: Rig) -> Session:
        self.session = Session(rig, self.host, self.predecessor)
        return self.session

    def reset(self, reason: str) -> None:
        if self.session and self.host.is_live:
            log.warning("Starting anew: %s.", reason.rstrip("."))
            self.restarts += 1
        self.session, self.failure, self._gathered = None, None, []
        if self.host.is_live:
            self.checks = LiveChecks(self.host.frames)

    def admits(self, stream: Stream, batch: Measurements) -> bool:
        """Check a live batch. False for one of a sensor that has been refused, and has not passed its trial."""
        standing = self.refusal.standing(stream.topic.name, int(batch.times_ns[-1]))
        if standing is Standing.TRIAL_BEGINS:
            self.checks = LiveChecks(self.host.frames)
            self.checks.of_estimate(self.rig, 0.0)
        if standing is not Standing.REFUSED:
            self.check(stream, batch)
        return standing is Standing.USED

    def check(self, stream: Stream, batch: Measurements) -> None:
        self.correct(self.checks.of_measurements(self.rig, stream, batch))

    def take(self, stream: Stream, batch: Measurements) -> Iterator[Update]:
        """A batch of a stream that the session, if there is one yet, may not know."""
        if self.session and stream not in self.session.sensors:
            self._join(self.session, stream, batch)
        for source, due in [(stream, batch)] if self.session else self._gather(stream, batch):
            if self.session and source in self.session.sensors:
                yield from self.take_prepared(
                    self.session, source, self.session.prepare(source, due)
                )

    def take_prepared(
        self, session: Session, stream: Stream, batch: Measurements
    ) -> Iterator[Update]:
        self.correct(self.checks.of_prepared(self.rig, batch))
        session.add(stream, batch)
        return self.updates(session)

    def updates(self, session: Session, finishing: bool = False) -> Iterator[Update]:
        """Run those that are due. Where the measurements fit badly, look for the cause."""
        estimator = session.estimator
        try:
            for update in session.updates(finishing):
                yield update
                self.correct(self.checks.of_update(self.rig, session.sensors, is_last=False))
                if estimator.is_suspect:
                    self.correct(self.checks.of_estimate(self.rig, update.end))
            if finishing:
                self.correct(self.checks.of_update(self.rig, session.sensors, is_last=True))
        except EstimationError:
            now = estimator.schedule.solved_until or 0.0
            self.correct(self.checks.of_estimate(self.rig, now, has_failed=True))
            raise

    def correct(self, found: Sequence[Fault]) -> None:
        """Start anew with the settings that correct these faults. Where none do, a node goes on without the IMU."""
        if not found:
            return
        if self.refusal.is_on_trial and not all(fault.correctable for fault in found):
            self.refusal.refuse(self.refusal.topic)
            self.checks = LiveChecks(self.host.frames)
            return
        self.reset("the input was not what it was taken for")
        self.checks = LiveChecks(self.host.frames)
        for fault in _with_another_imu(self.rig, found):
            tries = sum(fault.changes.keys() == old.changes.keys() for old in self.corrections)
            if fault.correctable and tries < _MOST_TRIES:
                self.rig = self.rig.with_settings(fault.applied_to(self.rig.settings))
                self.corrections.append(fault)
                log.warning("%s Going on with %s.", fault.text, fault.remedy)
            elif self.host.is_live and self.rig.imu:
                self.refusal.refuse(self.rig.imu.topic.name)
                log.error(
                    "%s Going on without %s, which is tried again later.",
                    fault.text,
                    self.rig.imu.topic.name,
                )
            else:
                raise fault.refusal()
        raise StartAgain(" ".join(fault.text for fault in found).rstrip("."))

    def _join(self, session: Session, stream: Stream, batch: Measurements) -> None:
        """Where the measurements can be had again, a new start loses nothing, and so is better than missing some."""
        if stream.optional and not set(self.rig.of(self.rig.kind_of(stream))) & set(
            session.sensors
        ):
            return  # it only serves a sensor that is not there yet
        would_miss = not self.host.is_live and session.has_passed(int(batch.times_ns[0]))
        if would_miss or not session.join(self.rig, stream):
            self.reset(reason := f"{stream.topic.name} has joined")
            raise CannotJoin(reason)

    def _gather(self, stream: Stream, batch: Measurements) -> list[Batch]:
        """Start on the streams that have spoken, once one that locates has for a while."""
        self._gathered = [*self._gathered[-_MOST_GATHERED:], (stream, batch)]
        if stream not in (locating := self.rig.locating):
            return []
        dated = [(s.due_ns(b), s, b) for s, b in self._gathered]  # as they came, to show delays
        located = sorted(due for due, source, _ in dated if source in locating)
        if located[-1] - located[0] < _GATHER_NS:
            return []
        self._gathered = []
        heard = {source for _, source, _ in dated}
        self.start(self.rig.only([source for source in self.rig.streams if source in heard]))
        return [(source, batch) for due, source, batch in dated if due > located[0] - _GATHER_NS]


def _with_another_imu(rig: Rig, found: Sequence[Fault]) -> Sequence[Fault]:
    """An IMU whose fault no setting corrects gives way to another, if there is one."""
    for fault in found:
        if not fault.correctable and rig.imu and rig.imu.topic.name in fault.text:
            return another_imu(rig, fault.text.partition(". ")[0].rstrip(".") + ".") or found
    return found
