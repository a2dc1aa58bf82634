"""The thread that decodes and solves. Whatever it does, messages keep being queued."""

import itertools
import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from operator import itemgetter

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import EstimationError
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.rewind import Arrival
from gptr_ros.io.rig import Choice, Rig
from gptr_ros.nodes.session import Batch, Session
from gptr_ros.nodes.views import Views

log = logging.getLogger(__name__)

_MOST_QUEUED_SCANS = 10
_LEAST_EFFORT = 0.1
_GATHER_NS = NS_PER_S // 4  # of data, during which other sensors and TF can turn up


class Worker:
    def __init__(
        self, settings: Settings, views: Views, new_session: Callable[[Rig], Session]
    ) -> None:
        self._settings, self._views, self._new_session = settings, views, new_session
        self._queue: deque[Arrival | Choice | str] = (
            deque()
        )  # a message, a new choice, or why to reset
        self._wake = threading.Event()
        self.lock = threading.Lock()
        """Held while the session changes."""
        self.session: Session | None = None
        self.rig = Rig(Choice(), settings)
        self.counts: Counter[str] = Counter(resets=0, dropped_scans=0)
        self.effort, self.update_seconds = 1.0, 0.0
        self._gathered: list[Batch] = []

    def put(self, *items: Arrival | Choice | str) -> None:
        self._queue.extend(items)
        self._wake.set()

    def reset(self, reason: str) -> None:
        """At once, from any thread."""
        with self.lock:
            self._reset(reason)

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._wake.wait(0.1)
            self._wake.clear()
            items = self._shed([self._queue.popleft() for _ in range(len(self._queue))])
            for key, group in itertools.groupby(
                items, lambda item: item[0] if isinstance(item, tuple) else item
            ):
                if stop.is_set():
                    return
                with self.lock:
                    if isinstance(key, Choice):
                        self._adopt(key)
                    elif isinstance(key, str):
                        self._reset(key)
                    else:
                        self._process(
                            key.name, [item[1] for item in group if isinstance(item, tuple)]
                        )
            time.sleep(0.01)  # small messages are cheaper by the dozen

    def _shed(self, items: list[Arrival | Choice | str]) -> list[Arrival | Choice | str]:
        """When scans pile up, thin their points; only if that is not enough, drop the oldest."""
        scans = [
            i
            for i, item in enumerate(items)
            if isinstance(item, tuple) and item[0] == self.rig.choice.lidar
        ]
        if not (
            scans and self.session and self.counts["updates"] > 10
        ):  # the start always leaves a pile
            return items
        dropped = set(scans[:-_MOST_QUEUED_SCANS]) if self.effort == _LEAST_EFFORT else set()
        self.counts["dropped_scans"] += len(dropped)
        change = 0.5 ** (len(scans) - 2) if len(scans) > 2 else 1.03 if len(scans) == 1 else 1.0
        self.effort = min(max(self.effort * change, _LEAST_EFFORT), 1.0)
        for sensor in self.session.sensors.values():
            sensor.effort = self.effort
        return [item for i, item in enumerate(items) if i not in dropped]

    def _adopt(self, choice: Choice) -> None:
        self.rig = self.rig.changed_to(choice)
        if self.session and set(self.session.sensors) - set(self.rig.streams):
            self._reset("a sensor's topic has changed")

    def _reset(self, reason: str) -> None:
        if self.session:
            log.warning("Starting anew: %s.", reason.rstrip("."))
            self.counts.update(resets=1, updates=-self.counts["updates"])
        self.session, self._gathered = None, []
        self._views.clear()

    def _process(self, name: str, raws: list[bytes]) -> None:
        stream = next((stream for stream in self.rig.streams if stream.topic.name == name), None)
        batches = [(stream, batch) for batch in stream.decode(raws)] if stream else []
        if not batches:
            return
        if self.session and stream not in self.session.sensors:
            self._reset(f"{name} has joined")
        if stream is self.rig.lidar:
            self._views.queue_clouds(raws, max(int(batch.times_ns.max()) for _, batch in batches))
        if not self.session:
            batches = self._gather(batches)
        try:
            for update in self.session.feed(batches) if self.session else ():
                self.counts["updates"] += 1
                self.update_seconds = update.seconds
                self._views.show(self.session, update)
        except EstimationError as error:
            self._reset(str(error))

    def _gather(self, batches: list[Batch]) -> list[Batch]:
        """Start a session, on the sensors that have spoken, once one that locates has for a while."""
        self._gathered = self._gathered[-2000:] + batches
        dated = sorted(
            ((stream.due_ns(batch), stream, batch) for stream, batch in self._gathered),
            key=itemgetter(0),
        )
        located = [due for due, stream, _ in dated if stream is not self.rig.imu]
        if len(located) < 2 or located[-1] - located[0] < _GATHER_NS:
            return []
        self.session, self._gathered = (
            self._new_session(self.rig.only({stream for _, stream, _ in dated})),
            [],
        )
        return [(stream, batch) for due, stream, batch in dated if due > located[0] - _GATHER_NS]
