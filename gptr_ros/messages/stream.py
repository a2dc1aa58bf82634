"""A stream turns one topic's bytes into measurements, for the command line and the nodes alike."""

import itertools
import logging
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.errors import MessageError
from gptr_ros.geometry import rigid
from gptr_ros.messages import serialization
from gptr_ros.messages.clock_steps import ClockStep, step_of

log = logging.getLogger(__name__)

_RUN_NS = NS_PER_S // 10


class Measurements(Protocol):
    """A named tuple of arrays, with one integer time a row."""

    @property
    def times_ns(self) -> Ints: ...


class Stream(ABC):
    batch = 1
    """How many messages are worth decoding at once."""
    why_empty = "none holds a measurement"
    optional = False
    """Whether a run may go on if it has nothing to say."""
    may_share_stamps = False
    """Whether many of its messages may bear one stamp."""
    may_lag = False
    """Whether it may run far behind the other sensors on one clock, as a feature tracker does."""
    workload = 0.0
    """The points in its largest message, or as many as would take as long to prepare."""
    settings: Any = None
    """Its sensor's own section."""
    time_offset = 0.0
    """What it adds to the stamps, beyond `reach_ns`."""
    reference_frame = ""
    """The outside frame that its messages say they measure in."""

    def __init__(self, topic: serialization.Topic, quiet: bool = False) -> None:
        self.topic, self.frame, self._quiet = topic, "", quiet
        self.counts: Counter[str] = Counter()
        self.last_error = ""
        self.reach_ns = 0
        """How far a message's measurements reach past its stamp."""
        self.first_ns: int | None = None
        self.clock_steps: deque[tuple[int, ClockStep]] = deque(maxlen=100)
        """Each with the time of the first measurement after it, until the session takes it."""
        self._step: ClockStep | None = None
        self._recent: deque[set[bytes]] = deque(maxlen=4)

    def decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        """Runs of measurements without a leap in time. A bad or repeated message is counted and skipped."""
        self.counts["messages"] += len(raws)
        fresh = {raw if len(raw) < 1000 else raw[:500] + raw[-500:]: raw for raw in raws}
        for seen in self._recent:
            for key in fresh.keys() & seen:
                del fresh[key]
        self._recent.append(set(fresh))
        if len(fresh) < len(raws):
            self.counts["repeated"] += len(raws) - len(fresh)
        batches: list[Measurements] = []
        for step, group in itertools.groupby(fresh.values(), step_of):
            batches += self._on_first_clock(self._decode_the_good(list(group)), step)
        return self._noting_first(batches)

    def _on_first_clock(self, batches: list[Any], step: ClockStep | None) -> list[Measurements]:
        if not (step and batches):
            return batches
        batches = [each._replace(times_ns=each.times_ns - step.total_ns) for each in batches]
        if step is not self._step:
            self._step = step
            self.clock_steps.append((int(batches[0].times_ns.min()), step))
        return batches

    def _decode_the_good(self, raws: Sequence[bytes]) -> list[Measurements]:
        try:
            batches = self._decode(raws)
            self._note_frame(raws[0])
            return batches
        except MessageError as error:
            if len(raws) > 1:
                return self._decode_the_good(raws[: len(raws) // 2]) + self._decode_the_good(
                    raws[len(raws) // 2 :]
                )
            if not (self.counts["malformed"] or self._quiet):
                log.warning(
                    "Skipped a message on %s: %s. Any more are only counted.",
                    self.topic.name,
                    error,
                )
            self.last_error = str(error)
            self.counts["malformed"] += 1
            return []

    def _note_frame(self, raw: bytes) -> None:
        self.frame = self.frame or serialization.read_header(raw, self.topic.encoding).frame

    def accept(self, batch: Any) -> list[Measurements]:
        """As `decode`, for measurements that come as arrays."""
        self.counts["messages"] += 1
        return self._noting_first(self._prepared(batch))

    def _prepared(self, batch: Any) -> list[Measurements]:
        """What is usable of some measurements, with the settings applied, in short runs."""
        return runs(batch)

    def _noting_first(self, batches: list[Measurements]) -> list[Measurements]:
        if batches and self.first_ns is None:
            self.first_ns = self.due_ns(batches[0])
        return batches

    def due_ns(self, batch: Measurements) -> int:
        """When a live sensor would have begun to deliver it."""
        return int(batch.times_ns[0])

    @property
    def given_mount(self) -> Floats | None:
        """The sensor's pose in the body, if a setting states it."""
        mount = getattr(self.settings, "mount", ())
        return rigid.transform_from_xyz_rpy(mount) if mount else None

    def findings(self) -> dict[str, Any]:
        """What the messages have shown of their conventions, for the summary."""
        return {}

    @abstractmethod
    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]: ...


def runs(samples: Any) -> list[Measurements]:
    """Split a named tuple of columns into short runs, so that streams can be interleaved."""
    if (np.diff(samples.times_ns) < 0).any():
        order = np.argsort(samples.times_ns, kind="stable")
        samples = type(samples)(*(column[order] for column in samples))
    cuts = (np.flatnonzero(np.diff(samples.times_ns // _RUN_NS)) + 1).tolist()
    bounds = zip([0, *cuts], [*cuts, None], strict=True)
    return [type(samples)(*(column[a:b] for column in samples)) for a, b in bounds]


def shifted(batch: Any, seconds: float) -> Any:
    return batch._replace(times_ns=batch.times_ns + round(seconds * NS_PER_S))
