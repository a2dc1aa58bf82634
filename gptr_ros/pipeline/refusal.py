"""A live run goes on without an IMU whose fault no setting corrects. Drivers get restarted, so it is tried again."""

from enum import Enum, auto

from gptr_ros.arrays import NS_PER_S

_FIRST_WAIT_NS = 15 * NS_PER_S  # it doubles with each refusal
_TRIAL_NS = 6 * NS_PER_S  # long enough for every check


class Standing(Enum):
    USED = auto()
    REFUSED = auto()
    TRIAL_BEGINS = auto()
    ON_TRIAL = auto()
    """Its measurements are checked, and not used."""


class Refusal:
    def __init__(self) -> None:
        self.topic, self.is_on_trial = "", False
        self._wait_ns, self._heard_ns, self._last_ns = _FIRST_WAIT_NS // 2, 0, 0

    def refuse(self, topic: str) -> None:
        self.topic, self.is_on_trial, self._heard_ns = topic, False, 0
        self._wait_ns *= 2

    def standing(self, topic: str, time_ns: int) -> Standing:
        """Time counts by the topic's own stamps, leaps aside."""
        if topic != self.topic:
            return Standing.USED
        self._heard_ns += min(max(time_ns - self._last_ns, 0), NS_PER_S // 2)
        self._last_ns = time_ns
        if self._heard_ns < self._wait_ns:
            return Standing.REFUSED
        if not self.is_on_trial:
            self.is_on_trial = True
            return Standing.TRIAL_BEGINS
        if self._heard_ns < self._wait_ns + _TRIAL_NS:
            return Standing.ON_TRIAL
        self.topic, self.is_on_trial = "", False
        return Standing.USED
