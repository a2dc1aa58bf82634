"""The body frame, in which tags, cameras and odometry are mounted. The solver may track another."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.reframed import OnBody
from gptr_ros.geometry import rigid
from gptr_ros.sensors.sensor import Inertial
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.problem import Problem


class BodyFrame:
    """The IMU's. Without one, `body_T_track` says where the track is in the frame that mounts are given in."""

    def __init__(self, imu: Inertial | None, body_T_track: Floats | None = None) -> None:
        self.imu = imu
        if imu:
            self._nominal = imu.nominal
            self._mount = imu.parameters.mount_rotation, imu.parameters.mount_translation
        else:
            self._nominal = np.eye(4) if body_T_track is None else body_T_track
            self._mount = Parameter("", np.zeros(3), 0), Parameter("", self._nominal[:3, 3], 0)
        self._is_track = not self._mount[0].free and np.array_equal(self._nominal, np.eye(4))

    def wrap(self, factor: Factor) -> Factor:
        turn, shift = self._mount
        return factor if self._is_track else OnBody(factor, turn, shift, self._nominal[:3, :3])

    def track_T_body(self, problem: Problem) -> Floats:
        return rigid.invert(self.imu.imu_T_track(problem) if self.imu else self._nominal)
