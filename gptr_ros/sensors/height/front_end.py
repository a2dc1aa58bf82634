"""The front end of a barometer or a depth gauge."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.height import Height
from gptr_ros.sensors.aiding import AidingSensor
from gptr_ros.sensors.platform import Platform
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.problem import Problem

_OFFSET_SIGMA = 1e4  # metres: the offset may be anything
_UPRIGHT = Parameter("", np.zeros(2), 0.0)


class HeightSensor(AidingSensor):
    """Up is the z axis of the frame that the solver works in, or else against gravity, or else the world's z."""

    typical_sigma = (0.3,)

    def __init__(self, name: str, platform: Platform, drift: float) -> None:
        super().__init__(name, platform)
        self._offset = Parameter(f"{name}_offset", 0.0, _OFFSET_SIGMA, drift, "m")
        self._tilt = _UPRIGHT
        self._level: Floats = np.eye(3)

    def model(self, times: Floats, values: Floats) -> Factor:
        return Height(times, values, self._offset, self._tilt, self._level)

    def revise(self, problem: Problem) -> Problem:
        """The vertical is chosen once, at the first reading, since the offset is against it."""
        if self.parameters or not len(self._rows):
            return problem
        platform, imu = self.platform, self.platform.imu
        if imu and imu.senses_gravity and not platform.held:
            self._tilt, self._level = imu.parameters.gravity_tilt, imu.level
        else:
            self.alignment = platform.held or platform.world
        self._offset.initial[:] = np.median(self._rows["values"])
        self.parameters = (self._offset,)
        return problem
