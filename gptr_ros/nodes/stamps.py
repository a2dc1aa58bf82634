"""The sensors' clock against the node's. Other nodes cannot use a transform that is dated by another clock."""

import logging
from collections import deque

from gptr_ros.arrays import NS_PER_S

log = logging.getLogger(__name__)

_FAR_NS = 2 * NS_PER_S
_REMEMBERED = 250  # outputs
_SETTLED_NS = NS_PER_S  # of the sensors' time, so that a backlog is not taken for a clock
_DRIFTED_NS = NS_PER_S // 20


class Stamps:
    def __init__(self, restamp: bool) -> None:
        self._restamp, self._has_warned = restamp, False
        self._leads: deque[int] = deque(maxlen=_REMEMBERED)
        self._first_ns = 0
        self.offset_ns = 0
        """What is added to a sensor's time, to stamp an output."""

    def follow(self, sensor_ns: int, clock_ns: int) -> None:
        """The clock's least lead is that of the message which was delayed the least."""
        if not clock_ns:  # simulated time has not begun
            return
        self._first_ns = self._first_ns or sensor_ns
        self._leads.append(clock_ns - sensor_ns)
        lead_ns = min(self._leads, key=abs) if not self._restamp else min(self._leads)
        if self._restamp and abs(lead_ns - self.offset_ns) > _DRIFTED_NS:
            self.offset_ns = lead_ns
        elif (
            not (self._restamp or self._has_warned)
            and sensor_ns > self._first_ns + _SETTLED_NS
            and abs(lead_ns) > _FAR_NS
        ):
            self._has_warned = True
            log.warning(
                "The sensors' stamps are %+.1f s from this node's clock, so other nodes cannot use its TF. "
                "Set use_sim_time with a bag; else synchronize the sensors, or set node.restamp to true.",
                -lead_ns / NS_PER_S,
            )
