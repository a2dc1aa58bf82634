"""The body's height against gravity, up to an offset, as a barometer or a depth gauge measures it."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.imu import GRAVITY, gravity_vector
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.trajectory import state


class Height(Factor):
    """r = up · p + offset − measured, in metres. `level` and gravity's `tilt` say which way is up."""

    def __init__(
        self, times: Floats, measured: Floats, offset: Parameter, tilt: Parameter, level: Floats
    ) -> None:
        self.times, self.parameters = times, (offset, tilt)
        self._measured, self._level = measured, level

    def evaluate(self, *inputs: Floats) -> Evaluation:
        poses, offset, tilt = inputs
        up, by_tilt = (-self._level.T @ part / GRAVITY for part in gravity_vector(tilt))
        positions = poses[:, None, state.POSITION]
        by_pose = np.tile(np.append(np.zeros(3), up), (len(poses), 1, 1))
        return positions @ up + offset - self._measured, [
            by_pose,
            np.ones((len(poses), 1, 1)),
            positions @ by_tilt,
        ]
