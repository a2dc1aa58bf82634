"""Tell a recording that has looped or been rewound from a message that is merely late."""

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import MessageError
from gptr_ros.messages.serialization import Topic, read_header
from gptr_ros.messages.tf import TF_MESSAGE

Arrival = tuple[Topic, bytes]

_STALE_NS = NS_PER_S * 6 // 10  # behind its topic's newest stamp
_CONFIRMATION_NS = NS_PER_S * 15 // 100  # of stale stamps that advance, with no fresh one between
_MOST_HELD = 500


class RewindWatch:
    """Holds stale messages back until it is clear which they are."""

    def __init__(self) -> None:
        self._newest: dict[Topic, list[int]] = {}
        self._held: list[tuple[int, Arrival]] = []

    def check(self, arrival: Arrival) -> tuple[bool, list[Arrival]]:
        """Whether time has gone back, and the messages to pass on: after a reset, if it has."""
        topic, raw = arrival
        if topic.type == TF_MESSAGE:
            return False, [arrival]  # it has many publishers, and no header
        try:
            stamp = read_header(raw, topic.encoding).stamp_ns
        except MessageError:
            return False, [arrival]  # its stream will count it
        # The older of the last two, so that one stamp from the future does not make the rest stale.
        recent = self._newest.setdefault(topic, [stamp, stamp])
        if stamp >= min(recent) - _STALE_NS:
            recent[:] = recent[1], stamp
            late = [held for _, held in self._held if held[0] == topic]
            self._held = [pair for pair in self._held if pair[1][0] != topic]
            return False, [*late, arrival]

        self._held.append((stamp, arrival))
        own = [time for time, held in self._held if held[0] == topic]
        if len(own) < 3 or (own[-1] - min(own) < _CONFIRMATION_NS and len(own) < _MOST_HELD):
            return False, []
        held, self._held, self._newest = self._held, [], {}
        return True, [message for _, message in held]
