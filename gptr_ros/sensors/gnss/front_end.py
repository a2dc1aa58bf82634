"""A GNSS receiver: positions east, north and up from a datum, on a clock that may be off the others'."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import geodesy
from gptr_ros.sensors.measurements import Fixes, Readings
from gptr_ros.sensors.platform import SITE, Platform
from gptr_ros.sensors.position.front_end import PositionReplay, PositionSensor
from gptr_ros.sensors.roles import ImuTrust, PositionSource
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_PLUMB_LINE = 2e-3  # radians of σ between gravity and the datum's up, some kilometres away
_AGAINST_IMU, _AGAINST_ODOMETRY = 0.2, 0.05  # seconds of σ between the receiver's clock and theirs
_SETTLED, _LATE = (
    0.008,
    0.02,
)  # seconds: the σ at which an offset is known, and the size that matters
_SIGNIFICANT, _EXACT = 4, 10  # σ in an offset that is surely there, and in one not worth waiting on


@dataclass
class Datum:
    """The origin that all receivers share: the one that is given, or else the first fix."""

    place: Floats | None


class GnssSensor(PositionSensor):
    imu_trust = ImuTrust(accel_noise=0.05)
    lasting_share = 0.6  # the atmosphere and multipath change slowly

    def __init__(
        self, name: str, platform: Platform, datum: Datum, is_on_site: bool, dates_imu: bool
    ) -> None:
        """If it `is_on_site`, anchors, landmarks and maps are given from its datum too."""
        super().__init__(name, platform, SITE if is_on_site else "gnss", 1, _PLUMB_LINE)
        self.datum, self._dates_imu = datum, dates_imu
        self._imu_ahead = 0.0, np.inf  # and its σ

    def add(self, times: Floats, measurements: Fixes) -> None:
        if self.datum.place is None:
            self.datum.place = measurements.places[0]
        positions = geodesy.to_local(measurements.places, self.datum.place)
        super().add(times, Readings(measurements.times_ns, positions, measurements.covariances))

    def revise(self, problem: Problem) -> Problem:
        platform = self.platform
        if not (self.offset.free or platform.held):
            self._estimate_offset(_AGAINST_ODOMETRY)
        # Only the IMU's accelerations date the fixes then, and those point nowhere until the heading is known.
        elif (
            not self.offset.free and self._is_the_clock and platform.imu and platform.knows_heading
        ):
            self._estimate_offset(_AGAINST_IMU)
            problem = _redated(problem.with_parameters(self.parameters), self.offset)
        return super().revise(problem)

    def retire(self, solution: Solution, until: float) -> None:
        super().retire(solution, until)
        if self.offset.free and self._is_the_clock:
            self._imu_ahead = (
                solution.problem.value(self.offset).item(),
                solution.covariance(self.offset).item() ** 0.5,
            )

    def imu_ahead(self, is_final: bool) -> float:
        """Seconds by which the IMU's stamps are ahead of the fixes', once that is known and matters. Else zero."""
        offset, sigma = self._imu_ahead
        is_known = sigma < max(_SETTLED, abs(offset) / (_SIGNIFICANT if is_final else _EXACT))
        return offset if is_known and abs(offset) > _LATE else 0.0

    def replay(self, since: float) -> PositionReplay:
        replay = super().replay(since)
        if self._is_the_clock:
            replay.parameters, replay.sensor.offset = (), Parameter("", 0.0, 0.0)
        return replay

    def add_to_summary(self, summary: dict[str, Any], solution: Solution) -> None:
        is_world = self.alignment is self.platform.world and self.alignment.is_placed
        entry = summary if is_world else summary.get("frames", {}).get(self.alignment.name)
        if self.datum.place is not None and entry is not None:
            entry["datum"] = dict(zip(geodesy.DATUM_KEYS, self.datum.place, strict=True))

    @property
    def _is_the_clock(self) -> bool:
        """With an IMU alone, the trajectory is to be on the fixes' clock. Beside other sensors it stays on theirs."""
        return (
            self._dates_imu
            and self.platform.has_only_positions
            and self.platform.all(PositionSource) == [self]
        )

    def _estimate_offset(self, sigma: float) -> None:
        is_first = self.platform.first(GnssSensor) is self
        self.offset = Parameter(
            f"{'gnss' if is_first else self.name}_time_offset", 0.0, sigma, unit="s"
        )
        self.parameters = (self.offset,)


def _redated(problem: Problem, offset: Parameter) -> Problem:
    """What the earlier fixes have told the prior is of the state that much later."""
    shear, prior = np.eye(len(problem.prior.quadratic)), problem.prior
    column = 18 + problem.places[offset].start
    shear[state.D_POSITION, column] = prior.knot[0, state.VELOCITY]
    shear[state.D_VELOCITY, column] = prior.knot[0, state.ACCELERATION]
    return replace(problem, prior=replace(prior, quadratic=shear.T @ prior.quadratic @ shear))
