"""A live run's result, joined from those of the sessions that handed over to each other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.estimation.health import Concern, with_moment
from gptr_ros.geometry import rigid
from gptr_ros.pipeline.session import Session
from gptr_ros.pipeline.summary import extent
from gptr_ros.result import Result

_LONGEST_GAP_NS = 5 * NS_PER_S  # that the motion prior may bridge between two sessions
_MOST_CHAPTERS = 10  # each holds on to its sensors, and so to a map

Maker = Callable[[], Result]


class _Handover(NamedTuple):
    earlier: Maker | None
    """None if the next session has run through all of its time again."""
    old_T_body: Floats
    time_ns: int
    reason: str


class Chapters:
    def __init__(self, history: float) -> None:
        self._history_ns = round(history * NS_PER_S)
        self._handovers: list[_Handover] = []

    def can_join(self, old: Session, new: Session) -> bool:
        assert old.last_update
        return len(self._kept(_start_ns(new))) < _MOST_CHAPTERS and (
            -self._history_ns < _start_ns(new) - old.last_update.time_ns < _LONGEST_GAP_NS
        )

    def add(self, old: Session, result: Maker, new: Session, reason: str) -> None:
        assert new.last_update
        is_replaced = _start_ns(new) < _start_ns(old) + NS_PER_S
        old_T_body = old.body_T_base @ rigid.invert(new.body_T_base)
        now_ns = new.last_update.time_ns
        self._handovers = [
            *self._kept(now_ns),
            _Handover(None if is_replaced else result, old_T_body, now_ns, reason),
        ]

    def clear(self) -> None:
        self._handovers = []

    @property
    def has_earlier(self) -> bool:
        return any(handover.earlier for handover in self._handovers)

    def before(self, last: Maker) -> Maker:
        """Makes the whole run's result from that of its last session."""
        handovers = self._handovers

        def make() -> Result:
            result, old_T_body = last(), np.eye(4)
            for handover in reversed(handovers):
                old_T_body = handover.old_T_body @ old_T_body
                earlier = handover.earlier() if handover.earlier else None
                if earlier and earlier.trajectory.start_ns < result.trajectory.start_ns:
                    result = result.after(earlier, old_T_body)
                    result.summary["trajectory"] = extent(result.trajectory)
            for handover in handovers:
                time = max(handover.time_ns - result.trajectory.start_ns, 0) / NS_PER_S
                concern = Concern(
                    "corrected", "", f"the estimate was handed over to a new one: {handover.reason}"
                )
                result.summary["health"] = with_moment(result.health, time, concern)
            return result

        return make

    def _kept(self, now_ns: int) -> list[_Handover]:
        return [each for each in self._handovers if each.time_ns > now_ns - self._history_ns]


def _start_ns(session: Session) -> int:
    return session.estimator.schedule.nanoseconds(session.estimator.start)
