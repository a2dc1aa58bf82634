"""The thread that decodes and solves. Whatever it does, messages keep being queued."""

import logging
import threading
from collections import Counter, deque
from collections.abc import Callable
from operator import itemgetter

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import GptrError, InputError
from gptr_ros.io.choice import Choice
from gptr_ros.io.clouds import is_cloud
from gptr_ros.io.faults import Fault, mended
from gptr_ros.io.lidar_stream import LidarStream
from gptr_ros.io.rewind import Arrival
from gptr_ros.io.rig import Rig
from gptr_ros.io.vigil import Vigil
from gptr_ros.nodes.session import Batch, Session
from gptr_ros.nodes.views import Views

log = logging.getLogger(__name__)

_Item = Arrival | Choice | str  # a message, a new choice of topics, or a reason to reset

_NAP = 0.01  # seconds; small messages are cheaper by the dozen
_MOST_AT_ONCE = 100
_MOST_QUEUED_SCANS = 10
_LEAST_EFFORT = 0.1
_MOST_MENDS = 4
_GATHER_NS = NS_PER_S // 4  # of data, during which other sensors and TF can turn up


class Worker:
    def __init__(self, rig: Rig, views: Views, new_session: Callable[[Rig], Session]) -> None:
        self._views, self._new_session = views, new_session
        self._queue: deque[_Item] = deque()
        self._pile = 0
        self.lock = threading.Lock()
        """Held while the session changes."""
        self.session: Session | None = None
        self.rig = rig
        self.counts: Counter[str] = Counter(resets=0, dropped_scans=0)
        self.effort, self.update_seconds = 1.0, 0.0
        self.suggestion: Floats | None = None
        """A rough map_T_base, for the next update to take up."""
        self._gathered: list[Batch] = []
        self._vigil, self._refused = Vigil(), set[str]()

    def put(self, *items: _Item) -> None:
        self._queue.extend(items)

    def reset(self, reason: str) -> None:
        """At once, from any thread."""
        with self.lock:
            self._reset(reason)

    def run(self, stop: threading.Event) -> None:
        backlog: deque[_Item] = deque()
        while not stop.is_set():
            if not backlog:
                stop.wait(_NAP)
            backlog.extend([self._queue.popleft() for _ in range(len(self._queue))])
            if backlog and self._is_scan(backlog[0]):
                self._shed(backlog)
            if backlog:
                with self.lock:
                    self._survive(backlog)

    def _survive(self, backlog: deque[_Item]) -> None:
        try:
            self._take_next(backlog)
        except InputError:
            raise  # the settings are at fault, and the next message would fare no better
        except Exception as error:
            log.exception("The estimator failed on these measurements.")
            self._reset(repr(error))

    def _take_next(self, backlog: deque[_Item]) -> None:
        """One scan, or the small messages up to the next scan."""
        item = backlog.popleft()
        if isinstance(item, Choice):
            return self._adopt(item)
        if isinstance(item, str):
            self._vigil.forget()
            return self._reset(item)
        groups = {item[0]: [item[1]]}
        while not self._is_scan(item) and backlog and isinstance(following := backlog[0], tuple):
            if self._is_scan(following) or len(groups[item[0]]) > _MOST_AT_ONCE:
                break
            groups.setdefault(following[0], []).append(following[1])
            backlog.popleft()
        for topic, raws in groups.items():
            self._process(topic.name, raws)

    def _is_scan(self, item: _Item) -> bool:
        return isinstance(item, tuple) and is_cloud(item[0].type)

    def _shed(self, backlog: deque[_Item]) -> None:
        """While the pile of scans grows, thin their points; if that is not enough, drop the oldest."""
        before, self._pile = (
            self._pile,
            -(-sum(map(self._is_scan, backlog)) // len(self.rig.lidars)),
        )
        if self._pile > _MOST_QUEUED_SCANS and self.effort == _LEAST_EFFORT:
            backlog.popleft()
            self.counts["dropped_scans"] += 1
        elif self._pile == 1:
            self.effort = min(1.02 * self.effort, 1.0)
        elif self._pile > max(before, 2) and self.counts["updates"] > 2:  # the start leaves a pile
            self.effort = max(self.effort * 0.7 ** (self._pile - before), _LEAST_EFFORT)
        elif self._pile > _MOST_QUEUED_SCANS:
            self.effort = max(self.effort * 0.7, _LEAST_EFFORT)
        for sensor in self.session.sensors.values() if self.session else ():
            sensor.effort = self.effort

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
        if not batches or name in self._refused:
            return
        if found := [fault for batch in batches for fault in self._vigil.hear(self.rig, *batch)]:
            return self._mend(
                list({fault.remedy.partition("=")[0]: fault for fault in found}.values())
            )
        if (
            stream
            and self.session
            and stream not in self.session.sensors
            and not self.session.join(self.rig, stream)
        ):
            self._reset(f"{name} has joined")
        if isinstance(stream, LidarStream) and is_cloud(stream.topic.type):
            self._views.queue_clouds(
                stream, raws, max(int(batch.times_ns.max()) for _, batch in batches)
            )
        if not self.session:
            batches = self._gather(batches)
        if not (session := self.session):
            return
        try:
            for update in session.feed(batches):
                self.counts["updates"] += 1
                self.update_seconds = update.seconds
                self._vigil.is_suspect |= session.estimator.is_suspect
                self._views.show(session, update)
                if (pose := self.suggestion) is not None:
                    self.suggestion = None
                    session.suggest(pose)
        except GptrError as error:
            self._vigil.is_suspect = True
            self._reset(str(error))

    def _mend(self, found: list[Fault]) -> None:
        """Where no setting helps, it goes on without the IMU."""
        self.counts["mends"] += 1
        if all(fault.mendable for fault in found) and self.counts["mends"] <= _MOST_MENDS:
            for fault in found:
                log.warning("%s Going on with %s.", fault.text, fault.remedy)
            self.rig = Rig(self.rig.choice, mended(self.rig.settings, found), self.rig.calibration)
        elif self.rig.imu:
            log.error("%s Going on without %s.", found[0].text, self.rig.imu.topic.name)
            self._refused.add(self.rig.imu.topic.name)
        self._vigil = Vigil()
        self._reset("the IMU was at odds with the others")

    def _gather(self, batches: list[Batch]) -> list[Batch]:
        """Start a session, on the sensors that have spoken, once one that locates has for a while."""
        self._gathered = self._gathered[-2000:] + batches
        dated = sorted(
            ((stream.due_ns(batch), stream, batch) for stream, batch in self._gathered),
            key=itemgetter(0),
        )
        locating = *self.rig.lidars, *self.rig.uwb, *self.rig.cameras
        located = [due for due, stream, _ in dated if stream in locating]
        if len(located) < 2 or located[-1] - located[0] < _GATHER_NS:
            return []
        self.session, self._gathered = (
            self._new_session(self.rig.only({stream for _, stream, _ in dated})),
            [],
        )
        if imu := self.session.estimator.body.imu:
            self._vigil.mount = imu.nominal
        return [(stream, batch) for due, stream, batch in dated if due > located[0] - _GATHER_NS]
