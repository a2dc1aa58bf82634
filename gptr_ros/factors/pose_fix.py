"""The body has the pose that another system says."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state


class PoseFix(Factor):
    """r = (p − p̄, Log(R R̄ᵀ)), in metres and radians: the order and the axes of a ROS covariance."""

    def __init__(self, times: Floats, positions: Floats, rotations: Floats) -> None:
        self.times, self._positions, self._rotations = times, positions, rotations

    def evaluate(self, *inputs: Floats) -> Evaluation:
        (poses,) = inputs
        turns = rigid.vector_from_rotation(
            poses[:, state.ROTATION] @ np.swapaxes(self._rotations, 1, 2)
        )
        by_pose = np.zeros((len(poses), 6, 6))
        by_pose[:, :3, state.D_POSITION] = np.eye(3)
        by_pose[:, 3:, state.D_ROTATION] = np.linalg.solve(
            rigid.right_jacobian(turns), self._rotations
        )
        return np.hstack([poses[:, state.POSITION] - self._positions, turns]), [by_pose]
