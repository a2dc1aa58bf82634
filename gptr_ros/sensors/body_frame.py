"""The body frame, in which tags, cameras and odometry are mounted. The solver may track another."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.reframed import OnBody
from gptr_ros.geometry import rigid
from gptr_ros.sensors.roles import Inertial
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.problem import Problem


class BodyFrame:
    """The IMU's. Without one, `body_T_track` says where the track is in the frame that mounts are given in."""

    def __init__(self, imu: Inertial | None, body_T_track: Floats | None = None) -> None:
        self.imu: Inertial | None = None
        nominal = np.eye(4) if body_T_track is None else body_T_track
        self._take(nominal, Parameter("", np.zeros(3), 0), Parameter("", nominal[:3, 3], 0))
        if imu:
            self.move_to(imu)

    def move_to(self, imu: Inertial) -> None:
        self.imu = imu
        self._take(imu.nominal, imu.parameters.mount_rotation, imu.parameters.mount_translation)

    def _take(self, nominal: Floats, turn: Parameter, shift: Parameter) -> None:
        self._nominal, self._mount = nominal, (turn, shift)
        self._is_track = not turn.free and np.array_equal(nominal, np.eye(4))

    def wrap(self, factor: Factor) -> Factor:
        turn, shift = self._mount
        return factor if self._is_track else OnBody(factor, turn, shift, self._nominal[:3, :3])

    def track_T_body(self, problem: Problem) -> Floats:
        return rigid.invert(self.imu.imu_T_track(problem) if self.imu else self._nominal)
