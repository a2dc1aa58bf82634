"""Read a recording's streams together, in the order of their stamps."""

import heapq
import itertools
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import TypeVar

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import MessageError
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.messages.tf import TF_MESSAGE, FrameTree

_T = TypeVar("_T")
_STRAY_NS = 30 * NS_PER_S
_REORDERED = 4


def static_frames(recording: Recording) -> FrameTree:
    return first_frames(recording, "tf_static")


def first_frames(recording: Recording, *endings: str) -> FrameTree:
    """By the first messages of the TF topics whose names end so."""
    tree = FrameTree()
    for topic in recording.topics.values():
        if topic.type == TF_MESSAGE and topic.name.endswith(endings):
            for _, raw in itertools.islice(recording.messages(topic.name), 1000):
                try:
                    tree.add(serialization.deserialize(raw, topic))
                except MessageError:
                    continue
    return tree


def play(
    recording: Recording, streams: Iterable[Stream]
) -> Iterator[tuple[int, Stream, Measurements]]:
    """Each batch comes when it is due, however the bag was written."""
    return interleave({stream: _decoded(recording, stream) for stream in streams})


def interleave(
    batches: Mapping[Stream, Iterator[Measurements]],
) -> Iterator[tuple[int, Stream, Measurements]]:
    """Several streams' batches as one sequence, each with the time at which it is due."""
    return heapq.merge(*itertools.starmap(_dated, batches.items()), key=itemgetter(0))


def primed(batches: Iterator[_T]) -> Iterator[_T]:
    """The same batches, with each of their streams read up to its first usable message by now."""
    return itertools.chain(list(itertools.islice(batches, 1)), batches)


def _decoded(recording: Recording, stream: Stream) -> Iterator[Measurements]:
    raws = map(itemgetter(1), recording.marked(stream.topic.name))
    while group := list(itertools.islice(raws, stream.batch)):
        yield from stream.decode(group)


def _dated(
    stream: Stream, batches: Iterator[Measurements]
) -> Iterator[tuple[int, Stream, Measurements]]:
    """A batch is due no later than the next, so one stamp from the future holds nothing up.

    A first batch that stands far from the second is dropped, lest it set the clock for the rest.
    """
    dated = _in_order((stream.due_ns(batch), batch) for batch in batches)
    for index, (this, following) in enumerate(itertools.pairwise(itertools.chain(dated, [None]))):
        if this and following and index == 0 and abs(following[0] - this[0]) > _STRAY_NS:
            stream.counts["misdated"] += len(this[1].times_ns)
        elif this:
            if (
                index < 2
                and stream.first_ns is not None
                and (index == 0 or stream.counts["misdated"])
            ):
                stream.first_ns = this[0]
            yield min(this[0], (following or this)[0]), stream, this[1]


def _in_order(dated: Iterator[tuple[int, Measurements]]) -> Iterator[tuple[int, Measurements]]:
    """Reorders messages that were recorded a few places from where they belong."""
    heap: list[tuple[int, int, Measurements]] = []
    for index, (due_ns, batch) in enumerate(dated):
        heapq.heappush(heap, (due_ns, index, batch))
        if len(heap) > _REORDERED:
            yield heapq.heappop(heap)[::2]
    yield from (item[::2] for item in sorted(heap))


def read_ahead(items: Iterator[_T], depth: int = 8) -> Generator[_T, None, None]:
    """The same items, made on another thread. Close it before whatever they are read from."""
    with ThreadPoolExecutor(1) as thread:
        coming = deque(thread.submit(next, items, None) for _ in range(depth))
        try:
            while (item := coming.popleft().result()) is not None:
                coming.append(thread.submit(next, items, None))
                yield item
        finally:
            thread.shutdown(cancel_futures=True)
