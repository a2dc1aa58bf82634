"""A GNSS receiver: positions east, north and up from a datum."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import geodesy
from gptr_ros.sensors.gnss.calibration import Calibration
from gptr_ros.sensors.measurements import Fixes, Readings
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.position.front_end import PositionReplay, PositionSensor
from gptr_ros.sensors.roles import ImuTrust, PositionSource
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem

_PLUMB_LINE = 2e-3  # radians of σ between gravity and the datum's up, some kilometres away
_OFFSET_SIGMA = 0.05  # seconds between the receiver's clock and an odometry's
_NO_ALTITUDE = 0.0  # metres, of a datum that is taken from a level fix


@dataclass
class Datum:
    """The origin that all receivers share: the one that is given, or else the first fix."""

    place: Floats | None


class GnssSensor(PositionSensor):
    imu_trust = ImuTrust(accel_noise=0.05)
    lasting_share = 0.6  # the atmosphere and multipath change slowly

    def __init__(
        self,
        name: str,
        platform: Platform,
        datum: Datum,
        frame: str,
        rank: int,
        dates_imu: bool,
        knows_antenna: bool,
    ) -> None:
        super().__init__(name, platform, frame, rank, _PLUMB_LINE)
        self.datum, self.calibration = datum, Calibration(dates_imu, not knows_antenna)
        self._altitude = np.nan  # the last that is known

    def add(self, times: Floats, measurements: Fixes) -> None:
        places = measurements.places.copy()
        if self.datum.place is None:
            self.datum.place = np.nan_to_num(places[0], nan=_NO_ALTITUDE)
        for place in places:
            known = place[2], self._altitude, self.datum.place[2]
            place[2] = self._altitude = next(each for each in known if not np.isnan(each))
        positions = geodesy.to_local(places, self.datum.place)
        super().add(times, Readings(measurements.times_ns, positions, measurements.covariances))

    @property
    def origin(self) -> Floats | None:
        return self.datum.place if self.alignment.is_placed else None

    def revise(self, problem: Problem) -> Problem:
        platform = self.platform
        if not (self.offset.free or platform.held):
            label = "gnss" if platform.first(GnssSensor) is self else self.name
            self.offset = Parameter(f"{label}_time_offset", 0.0, _OFFSET_SIGMA, unit="s")
            self.parameters = (self.offset,)
        return super().revise(problem)

    def retire(self, solution: Solution, until: float) -> None:
        super().retire(solution, until)
        if self.code == "not_placed" and self.alignment is not self.platform.world:
            self.report(self.condition)  # nobody waits for it

    @property
    def needs_calibration(self) -> bool:
        """With an IMU alone. The trajectory is then to be on the fixes' clock; beside others it stays on theirs."""
        return self.platform.all(PositionSource) == [self] and not self.calibration.is_settled

    def calibration_replay(self, since: float) -> PositionReplay:
        replay = self.replay(since)
        replay.parameters = self.calibration.offset, self.calibration.arm
        replay.sensor.offset, replay.sensor.lever_arm = replay.parameters
        return replay

    def note_calibration(self, solution: Solution, is_last: bool) -> None:
        self.calibration.note(solution, is_last)

    def add_to_summary(self, summary: dict[str, Any], solution: Solution) -> None:
        is_world = self.alignment is self.platform.world and self.alignment.is_placed
        entry = summary if is_world else summary.get("frames", {}).get(self.alignment.name)
        if self.datum.place is not None and entry is not None:
            entry["datum"] = dict(zip(geodesy.DATUM_KEYS, self.datum.place, strict=True))
