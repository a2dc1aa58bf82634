"""A measured pose in the world."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state


class Pose(Factor):
    """r = (Log(R̄ᵀ R), p − p̄)/σ, with six σ: rotation, then position. Each row may have its own."""

    def __init__(self, times: Floats, poses: Floats, sigma: Floats, track: int = 0) -> None:
        self.times, self.tracks = times, (track,)
        self._poses, self._sigma = poses, sigma

    def evaluate(self, *inputs: Floats) -> Evaluation:
        errors = state.difference(inputs[0], self._poses)
        by_pose = np.tile(np.eye(6), (len(errors), 1, 1))
        by_pose[:, :3, :3] = np.linalg.inv(rigid.right_jacobian(errors[:, :3]))
        return errors / self._sigma, [by_pose / self._sigma[..., None]]
