"""Read a recording's streams together, in the order of their stamps."""

import heapq
import itertools
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import TypeVar

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import InputError, MessageError
from gptr_ros.io import wire
from gptr_ros.io.frames import TF_MESSAGE, FrameTree
from gptr_ros.io.recording import Recording
from gptr_ros.io.streams import LidarStream, Stream
from gptr_ros.sensors.measurements import Measurements

_T = TypeVar("_T")
_STRAY_NS = 30 * NS_PER_S


def static_frames(recording: Recording) -> FrameTree:
    tree = FrameTree()
    for topic in recording.topics.values():
        if topic.type == TF_MESSAGE and topic.name.endswith("tf_static"):
            for _, raw in itertools.islice(recording.messages(topic.name), 1000):
                try:
                    tree.add(wire.deserialize(raw, topic))
                except MessageError:
                    continue
    return tree


def play(
    recording: Recording, streams: Iterable[Stream]
) -> Iterator[tuple[int, Stream, Measurements]]:
    """Each batch comes when it is due, however the bag was written."""
    return heapq.merge(
        *(_dated(stream, _decoded(recording, stream)) for stream in streams), key=itemgetter(0)
    )


def _decoded(recording: Recording, stream: Stream) -> Iterator[Measurements]:
    raws = map(itemgetter(1), recording.messages(stream.topic.name))
    while group := list(itertools.islice(raws, stream.batch)):
        yield from stream.decode(group)


def _dated(
    stream: Stream, batches: Iterator[Measurements]
) -> Iterator[tuple[int, Stream, Measurements]]:
    """A batch is due no later than the next, so one stamp from the future holds nothing up.

    A first batch that stands far from the second is dropped, lest it set the clock for the rest.
    """
    dated = ((stream.due_ns(batch), batch) for batch in batches)
    for index, (this, following) in enumerate(itertools.pairwise(itertools.chain(dated, [None]))):
        if this and following and index == 0 and abs(following[0] - this[0]) > _STRAY_NS:
            stream.counts["misdated"] += len(this[1].times_ns)
            stream.first_ns = following[0]
        elif this:
            yield min(this[0], (following or this)[0]), stream, this[1]


def require_one_clock(recording: Recording, streams: Sequence[Stream]) -> None:
    """A stream that begins far from the first, though it was recorded beside it, is on another clock."""
    begins = [
        (stream.first_ns or 0, next(recording.messages(stream.topic.name))[0]) for stream in streams
    ]
    for stream, (stamp_ns, recorded_ns) in zip(streams, begins, strict=True):
        apart = (stamp_ns - begins[0][0]) / NS_PER_S
        offset = apart - (recorded_ns - begins[0][1]) / NS_PER_S
        if min(abs(apart), abs(offset)) > 1:
            name, first = stream.topic.name, streams[0].topic.name
            remedy = f"--set lidar.time_offset={offset:.3f}, or " * isinstance(
                streams[0], LidarStream
            )
            raise InputError(
                f"{name} is on another clock than {first}: its stamps are {offset:+.3f} s off. "
                f"Synchronize the sensors, or pass {remedy}--ignore {name}."
            )


def read_ahead(items: Iterator[_T], depth: int = 16) -> Generator[_T, None, None]:
    """The same items, made on another thread. Close it before whatever they are read from."""
    with ThreadPoolExecutor(1) as thread:
        coming = deque(thread.submit(next, items, None) for _ in range(depth))
        try:
            while (item := coming.popleft().result()) is not None:
                coming.append(thread.submit(next, items, None))
                yield item
        finally:
            thread.shutdown(cancel_futures=True)
