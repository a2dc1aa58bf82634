"""Read a recording's streams together, in the order of their stamps."""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from operator import itemgetter

from gptr_ros.errors import MessageError
from gptr_ros.io import wire
from gptr_ros.io.frames import TF_MESSAGE, FrameTree
from gptr_ros.io.recording import Recording
from gptr_ros.io.streams import Stream
from gptr_ros.sensors.measurements import Measurements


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
    """A batch is due no later than the next, so one stamp from the future holds nothing up."""
    ends = ((stream.due_ns(batch), batch) for batch in batches)
    for this, following in itertools.pairwise(itertools.chain(ends, [None])):
        if this:
            yield min(this[0], (following or this)[0]), stream, this[1]
