"""The checks that need only the measurements as they go by, and so are the same for a recording and live."""

from collections.abc import Callable

from gptr_ros.messages.stream import Measurements
from gptr_ros.pipeline.checks.faults import Fault
from gptr_ros.pipeline.checks.imu_content import ImuContentCheck
from gptr_ros.pipeline.checks.uwb import UwbCheck
from gptr_ros.pipeline.rig.rig import Rig


class ContentChecks:
    def __init__(self) -> None:
        self._checks: list[Callable[[Rig, Measurements], list[Fault]]] = [
            ImuContentCheck(),
            UwbCheck(),
        ]

    def __call__(self, rig: Rig, batch: Measurements) -> list[Fault]:
        return next(filter(None, (check(rig, batch) for check in self._checks)), [])
