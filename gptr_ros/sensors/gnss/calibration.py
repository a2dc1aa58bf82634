"""What nobody has stated of a receiver beside an IMU: the offset between their clocks, and the antenna's place.

Both come from batch solves of the recent past. The window would be sure of wrong values: it linearizes each fix
at another attitude and velocity, and takes those changes of its mind for motion.
"""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.levenberg_marquardt import Solution

# For the offset in seconds, and then the arm's three axes in metres.
_PRIOR = np.array([0.2, 1.5, 1.5, 1.5])  # σ
_KNOWN = np.array([0.013, 0.03, 0.03, 0.03])  # σ at which there is no point in waiting
_MATTERS = np.array([0.02, 0.15, 0.15, 0.15])
_LIKELY, _BEYOND_DOUBT, _EXACT = 2.0, 5.0, 10.0  # σ in a value


class Calibration:
    def __init__(self, of_clock: bool, of_antenna: bool) -> None:
        self.offset = Parameter("time_offset", 0.0, _PRIOR[:1] * of_clock)
        self.arm = Parameter("lever_arm", np.zeros(3), _PRIOR[1:] * of_antenna)
        self.is_settled = not (of_clock or of_antenna)
        self._looks: list[tuple[Floats, Floats]] = []
        self.imu_ahead = 0.0
        self.antenna: Floats = np.zeros(3)
        """Both are zero until they are beyond doubt."""

    def note(self, solution: Solution, is_last: bool) -> None:
        unknowns = self.offset, self.arm
        values = np.concatenate([solution.problem.value(each) for each in unknowns])
        sigmas = np.sqrt(
            np.concatenate([solution.covariance(each).diagonal() for each in unknowns])
        )
        self._looks.append((values, sigmas))
        is_off = np.abs(values) > np.maximum(_BEYOND_DOUBT * sigmas, _MATTERS)
        for earlier, spread in self._looks:  # what changes from look to look is some other fault
            is_off &= np.abs(values - earlier) < _BEYOND_DOUBT * np.hypot(spread, sigmas) / 2
        is_known = (sigmas < _KNOWN) | (np.abs(values) + _LIKELY * sigmas < 2 * _MATTERS)
        self.is_settled = bool(
            is_known[0] and is_known[1:].sum() >= 2
        )  # no vehicle shows the height
        if is_last or (is_known | (np.abs(values) > _EXACT * sigmas))[is_off].all():
            self.imu_ahead = float(values[0] * is_off[0])
            self.antenna = values[1:] * (np.abs(values) > _LIKELY * sigmas)[1:] * is_off[1:].any()
