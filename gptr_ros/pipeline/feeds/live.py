"""Feed a node's messages, and keep its estimate unbroken when that has to start anew.

A correction, or a sensor that cannot join the running window, needs a new session. The old one goes
on serving while the new one runs through the recent past, and hands over once that has caught up.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import GptrError
from gptr_ros.estimation.estimator import Update
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.pipeline.session import Session
from gptr_ros.pipeline.supervisor import CannotJoin, StartAgain, Supervisor
from gptr_ros.sensors.roles import Mapper

log = logging.getLogger(__name__)

_PAST_NS, _PAST_BYTES = 60 * NS_PER_S, 128 << 20  # the most that is kept to be run again
_CATCH_UP = 2  # deliveries of the past for each live one, where no time is left over


class _Delivery(NamedTuple):
    topic: str
    raws: Sequence[bytes]
    time_ns: int
    """Of the estimate when it came. Its own stamps may be on any clock."""


class LiveFeed:
    def __init__(
        self, supervisor: Supervisor, on_handover: Callable[[Session, Session, str], None]
    ) -> None:
        """`on_handover` is given the old session, the new one, and the reason."""
        self._supervisor, self._on_handover = supervisor, on_handover
        self._past, self._behind, self._bytes = deque[_Delivery](), deque[_Delivery](), 0
        self._outgoing: Session | None = None
        self._has_failed, self._reasons = False, list[str]()
        self.on_decoded: Callable[[Stream, Sequence[bytes], list[Measurements]], None] | None = None
        """Is told of each live delivery, once."""

    @property
    def session(self) -> Session | None:
        """The one whose estimate is published."""
        return self._outgoing or self._supervisor.session

    @property
    def is_catching_up(self) -> bool:
        return bool(self._behind)

    def take(self, topic: str, raws: Sequence[bytes]) -> Iterator[Update]:
        """Yields the updates of `session`."""
        update = self.session and self.session.last_update
        self._remember(delivery := _Delivery(topic, raws, update.time_ns if update else 0))
        if self._outgoing and not self._has_failed:
            yield from self._serve(self._outgoing, delivery)
        self._behind.append(delivery)
        for _ in range(_CATCH_UP):
            yield from self.catch_up()

    def catch_up(self) -> Iterator[Update]:
        """One delivery that the new session has yet to take."""
        if self._behind:
            yield from self._pass_on(self._behind.popleft())
        new = self._supervisor.session
        if self._outgoing and not self._behind and new and new.last_update:
            self._on_handover(self._outgoing, new, "; ".join(self._reasons))
            self._outgoing, self._has_failed, self._reasons = None, False, []
            self._supervisor.predecessor = None
            yield new.last_update

    def start_again(self, reason: str, has_failed: bool = False) -> None:
        """A session that has failed serves no longer, and its past is not tried again."""
        old = self._supervisor.session
        self._supervisor.reset(reason)
        if has_failed:
            self._has_failed |= bool(old and old.last_update and not self._outgoing)
            self._forget()
        self._succeed(old, reason)

    def clear(self) -> None:
        """What comes next has nothing to do with what came before."""
        self._forget()
        self._behind.clear()
        self._outgoing = self._supervisor.predecessor = None
        self._has_failed, self._reasons = False, []

    def _pass_on(self, delivery: _Delivery) -> Iterator[Update]:
        supervisor, old = self._supervisor, self._supervisor.session
        if not (stream := supervisor.rig.stream(delivery.topic)):
            return
        try:
            for batch in self._decoded(stream, delivery, is_live=not self._outgoing):
                if supervisor.admits(stream, batch):
                    for update in supervisor.take(stream, batch):
                        old = supervisor.session
                        if not self._outgoing:
                            yield update
        except CannotJoin as cause:
            waiting = [delivery, *self._behind]
            self._forget()
            for each in waiting:
                self._remember(each)
            self._succeed(old, str(cause))
        except StartAgain as cause:
            self._succeed(old, str(cause))
            if self._outgoing and self._outgoing.platform.all(Mapper):
                self._outgoing.trusts_imu = False  # the LiDAR does better alone, meanwhile
        except GptrError as error:
            if not supervisor.session:
                raise  # no sensor could be built, and the next message would fare no better
            self.start_again(str(error).rstrip("."), has_failed=True)

    def _succeed(self, old: Session | None, reason: str) -> None:
        """The supervisor has dropped its session, and gets the past again through streams of its own."""
        supervisor = self._supervisor
        if not self._outgoing and old and old.last_update:
            self._outgoing = supervisor.predecessor = old
        if self._outgoing:
            self._reasons.append(reason)
        supervisor.rig = supervisor.rig.with_settings(supervisor.rig.settings)
        self._behind = deque(d for d in self._past if d.topic != supervisor.refusal.topic)

    def _serve(self, session: Session, delivery: _Delivery) -> Iterator[Update]:
        stream = session.rig.stream(delivery.topic)
        if not stream or (stream in session.rig.of("imu") and not session.trusts_imu):
            return
        try:
            for batch in self._decoded(stream, delivery, is_live=True):
                session.add(stream, session.prepare(stream, batch))
            yield from session.updates()
        except GptrError as error:
            log.warning("%s The estimate coasts until the new one has caught up.", error)
            self._has_failed = True

    def _decoded(self, stream: Stream, delivery: _Delivery, is_live: bool) -> list[Measurements]:
        if (batches := stream.decode(delivery.raws)) and is_live and self.on_decoded:
            self.on_decoded(stream, delivery.raws, batches)
        return batches

    def _remember(self, delivery: _Delivery) -> None:
        self._past.append(delivery)
        self._bytes += sum(map(len, delivery.raws))
        while len(self._past) > 1 and (self._bytes > _PAST_BYTES or self._is_old(delivery.time_ns)):
            self._bytes -= sum(map(len, self._past.popleft().raws))

    def _is_old(self, now_ns: int) -> bool:
        """Whether the oldest delivery is. One from before the first update is as old as that update."""
        first = self.session.journal.times_ns[:1] if self.session else ()
        return now_ns - (self._past[0].time_ns or next(iter(first), now_ns)) > _PAST_NS

    def _forget(self) -> None:
        self._past, self._bytes = deque(), 0
