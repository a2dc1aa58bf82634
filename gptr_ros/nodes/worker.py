"""The thread that decodes and solves. Whatever it does, messages keep being queued."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import cast

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.estimation.estimator import Update
from gptr_ros.io.recordings.rewind import Arrival
from gptr_ros.messages.clouds import is_cloud
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.nodes.displays import Displays
from gptr_ros.nodes.session_view import SessionView
from gptr_ros.pipeline.pipeline import Pipeline
from gptr_ros.pipeline.session import Session
from gptr_ros.rig.selection import Selection
from gptr_ros.sensors.measurements import Sweeps
from gptr_ros.sensors.roles import Mapper

log = logging.getLogger(__name__)

_Item = Arrival | Selection | str  # a message, a new choice of topics, or why the stamps went back

_NAP = 0.01  # seconds; small messages are cheaper by the dozen
_MOST_AT_ONCE = 100
_MOST_QUEUED_SCANS = 10
_LONGEST_WAIT = 5.0  # seconds
_LEAST_EFFORT = 0.1
_EASE, _RECOVER = 0.7, 1.02  # factors on the effort, for a scan that piles up and one that does not


class Worker:
    def __init__(
        self,
        pipeline: Pipeline,
        displays: Displays,
        view_of: Callable[[Session, SessionView | None], SessionView],
    ) -> None:
        self.pipeline, self._displays, self._view_of = pipeline, displays, view_of
        pipeline.live.on_decoded = self._queue_clouds
        self._queue: deque[_Item] = deque()
        self._arrived: deque[float] = deque()  # when each item came that is not done yet
        self._pile = self._updates = 0
        self._view: SessionView | None = None
        self.lock = threading.Lock()
        """Held while the pipeline changes."""
        self.dropped_scans, self.effort, self.update_seconds = 0, 1.0, 0.0
        self.suggestion: Floats | None = None
        """A rough map_T_base, for the next update to take up."""

    @property
    def view(self) -> SessionView | None:
        """Of the session that last made an update, until a reset."""
        return self._view

    @property
    def updates(self) -> int:
        return self._updates if self.view else 0

    def put(self, *items: _Item) -> None:
        self._arrived.extend([time.monotonic()] * len(items))
        self._queue.extend(items)

    def backlog(self) -> float:
        """Seconds for which the oldest item has been waiting."""
        try:
            return time.monotonic() - self._arrived[0]
        except IndexError:
            return 0.0

    def reset(self, reason: str) -> None:
        """At once, from any thread."""
        with self.lock:
            self.pipeline.reset(reason, keep=True)
            self._view = None

    def run(self, stop: threading.Event) -> None:
        backlog: deque[_Item] = deque()
        while not stop.is_set():
            if not (backlog or self.pipeline.live.is_catching_up):
                stop.wait(_NAP)
            backlog.extend([self._queue.popleft() for _ in range(len(self._queue))])
            before = len(backlog)
            if backlog and self._is_scan(backlog[0]):
                self._shed(backlog)
            if not self._shed_stale(backlog) if backlog else self.pipeline.live.is_catching_up:
                with self.lock:
                    self.step(backlog)
            for _ in range(before - len(backlog)):
                self._arrived.popleft()

    def step(self, backlog: deque[_Item]) -> None:
        """Take the next items off the backlog. With none, let a new session catch up."""
        try:
            for update in self._take_next(backlog) if backlog else self.pipeline.live.catch_up():
                self._show(update)
        except InputError:
            raise  # the settings are at fault, and the next message would fare no better
        except Exception as error:
            log.exception("The estimator failed on these measurements.")
            self.pipeline.live.start_again(repr(error), has_failed=True)

    def _take_next(self, backlog: deque[_Item]) -> Iterator[Update]:
        """One scan, or the small messages up to the next scan."""
        item = backlog.popleft()
        if isinstance(item, Selection):
            return self.pipeline.use(item)
        if isinstance(item, str):
            self._view = None
            return self.pipeline.reset(item)
        groups = {item[0]: [item[1]]}
        while not self._is_scan(item) and backlog and isinstance(following := backlog[0], tuple):
            if self._is_scan(following) or len(groups[item[0]]) > _MOST_AT_ONCE:
                break
            groups.setdefault(following[0], []).append(following[1])
            backlog.popleft()
        for topic, raws in groups.items():
            yield from self.pipeline.feed(topic.name, raws)

    def _is_scan(self, item: _Item) -> bool:
        return isinstance(item, tuple) and is_cloud(item[0].type)

    def _shed(self, backlog: deque[_Item]) -> None:
        """While the pile of scans grows, thin their points; if that is not enough, drop the oldest."""
        before = self._pile
        self._pile = -(-sum(map(self._is_scan, backlog)) // len(self.pipeline.rig.lidars))
        if self._pile > _MOST_QUEUED_SCANS and self.effort == _LEAST_EFFORT:
            backlog.popleft()
            self.dropped_scans += 1
        elif self._pile == 1:
            self.effort = min(_RECOVER * self.effort, 1.0)
        elif self._pile > max(before, 2) and self.updates > 2:  # the start leaves a pile
            self.effort = max(self.effort * _EASE ** (self._pile - before), _LEAST_EFFORT)
        elif self._pile > _MOST_QUEUED_SCANS:
            self.effort = max(self.effort * _EASE, _LEAST_EFFORT)
        for lidar in self.view.session.platform.all(Mapper) if self.view else ():
            lidar.effort = self.effort

    def _shed_stale(self, backlog: deque[_Item]) -> bool:
        """Drop a message of any kind that has waited too long. The IMU's are kept, as they bridge the gap."""
        item, rig = backlog[0], self.pipeline.rig
        if not (self.updates and self.backlog() > _LONGEST_WAIT and isinstance(item, tuple)):
            return False
        if not (stream := rig.stream(item[0].name)) or stream in rig.of("imu"):
            return False
        backlog.popleft()
        stream.counts["shed"] += 1
        return True

    def _queue_clouds(
        self, stream: Stream, raws: Sequence[bytes], batches: list[Measurements]
    ) -> None:
        if is_cloud(stream.topic.type):
            self._displays.queue_clouds(stream, raws, max(map(stream.due_ns, batches)))
        elif (session := self.pipeline.session) and stream in session.rig.lidars[:1]:
            is_fixed = getattr(session.sensors.get(stream), "is_flat", False)
            session.sweeps.extend(cast(list[Sweeps], batches) if is_fixed else ())

    def _show(self, update: Update) -> None:
        view, session = self._view, self.pipeline.session
        assert session
        if not view or view.session is not session:
            if not view:
                self._updates = 0
            self._displays.begin(view := self._view_of(session, view), is_fresh=not self._view)
        view.follow(update)
        self._view, self._updates, self.update_seconds = view, self._updates + 1, update.seconds
        self._displays.show(view, update)
        if (pose := self.suggestion) is not None:
            self.suggestion = None
            view.suggest(pose)
