"""A node's evidence on topics: it listens to each candidate until a message shows what that is."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

from gptr_ros.io.recordings.rewind import Arrival
from gptr_ros.messages.serialization import Topic
from gptr_ros.rig.evidence import Evidence, Judge, Witness, weigh

_PATIENCE = 0.6  # seconds for a first message: a few scans of the slowest LiDAR
_LAST_RESORT = 5.0  # seconds for a sensor's driver to start after a doubtful topic's
_KEPT = 2 * _PATIENCE  # seconds of messages that a topic brings along when it is chosen


@dataclass
class _Candidate:
    judge: Judge
    since: float
    heard_at: float = math.inf
    evidence: Evidence | None = None
    kept: deque[tuple[float, list[bytes]]] = field(default_factory=deque)


class Audition(Witness):
    def __init__(self, parents: Callable[[], dict[str, str]]) -> None:
        self._parents = parents
        self._candidates: dict[Topic, _Candidate] = {}
        self._asked: list[Topic] = []
        self._first_heard: float | None = None
        self._now = 0.0
        self.is_hoping = False
        """Whether a topic that has not had its time yet passes for a sensor's."""
        self.has_news = False
        """Whether a topic has spoken for the first time since the last choice."""

    def begin(self, topics: Sequence[Topic]) -> None:
        """Before a choice. Any but these topics are forgotten: one may come back as something else."""
        self._candidates = {t: each for t, each in self._candidates.items() if t in topics}
        self._now, self._asked, self.has_news = time.monotonic(), [], False
        for candidate in self._candidates.values():
            while candidate.kept and candidate.kept[0][0] < self._now - _KEPT:
                candidate.kept.popleft()

    def evidence(self, topic: Topic, judge: Judge) -> Evidence | None:
        self._asked.append(topic)
        candidate = self._candidates.setdefault(topic, _Candidate(judge, self._now))
        # A paused bag's topics are all silent, so the wait begins when any speaks.
        waited = self._now - max(candidate.since, self._first_heard or self._now)
        return candidate.evidence or (Evidence() if self.is_hoping and waited < _PATIENCE else None)

    def has_waited(self, topic: Topic) -> bool:
        return self._now - self._candidates[topic].heard_at > _LAST_RESORT

    def parents(self) -> dict[str, str]:
        return self._parents()

    @property
    def undecided(self) -> list[Topic]:
        """Those that the last choice asked about, and that are still worth listening to."""
        found = ((topic, self._candidates[topic].evidence) for topic in self._asked)
        return [topic for topic, evidence in found if not (evidence and evidence.is_final)]

    def hear(self, topic: Topic, raws: list[bytes], keep: bool) -> None:
        now = time.monotonic()
        self._first_heard = self._first_heard or now
        if not (candidate := self._candidates.get(topic)):
            return
        before, candidate.heard_at = candidate.evidence, min(candidate.heard_at, now)
        if not (before and before.is_final):
            candidate.evidence = weigh(topic, raws, candidate.judge)
            self.has_news |= before is None
        if keep:
            candidate.kept.append((now, raws))

    def release(self, topics: Sequence[Topic]) -> list[Arrival]:
        """What these have said while they were waiting to be chosen, in the order of its coming."""
        batches = []
        for topic in filter(self._candidates.__contains__, topics):
            kept = self._candidates[topic].kept
            batches += [(*kept.popleft(), topic) for _ in range(len(kept))]
        return [
            (topic, raw) for _, raws, topic in sorted(batches, key=itemgetter(0)) for raw in raws
        ]
