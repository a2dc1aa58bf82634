"""What a topic's messages show of their source. A recording looks ahead for it, and a node listens."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from gptr_ros.errors import MessageError
from gptr_ros.messages.serialization import Topic, read_header


class Evidence(NamedTuple):
    frame: str = ""
    doubt: str = ""
    """Why the topic may not be a sensor's own."""
    is_own: bool = False
    """Whether it has a pattern that only its kind of sensor makes."""
    is_final: bool = True
    """Otherwise a later message may say more."""


Judge = Callable[[Topic, bytes], Evidence]


def of_header(topic: Topic, raw: bytes) -> Evidence:
    return Evidence(read_header(raw, topic.encoding).frame)


def weigh(topic: Topic, raws: Iterable[bytes], judge: Judge) -> Evidence | None:
    """By the first message that decides. None if there is no message."""
    found = None
    for raw in raws:
        try:
            found = judge(topic, raw)
        except MessageError as error:
            found = Evidence(doubt=f"its messages cannot be read: {error}", is_final=False)
        if found.is_final:
            break
    return found


class Witness:
    """What is known of the topics beyond their names and types. This one takes each at its word."""

    def evidence(self, topic: Topic, judge: Judge) -> Evidence | None:
        """None while no message has come."""
        return Evidence()

    def has_waited(self, topic: Topic) -> bool:
        """Whether a better one has had its time to appear since this one spoke."""
        return True

    def parents(self) -> dict[str, str]:
        """Each frame's parent in TF."""
        return {}
