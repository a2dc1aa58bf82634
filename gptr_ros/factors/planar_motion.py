"""The body moves in a plane: it keeps its height above it, and its tilt against it."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state


class PlanarMotion(Factor):
    """r = (the first two axes' parts along the plane's normal, the height)/σ.

    The plane is that of x and y in `world_T_plane`, and the frame on the track lies in it.
    """

    def __init__(
        self, times: Floats, world_T_plane: Floats, tilt_sigma: float, height_sigma: float
    ) -> None:
        self.times, self._normal, self._origin = times, world_T_plane[:3, 2], world_T_plane[:3, 3]
        self._weights = 1 / np.array([tilt_sigma, tilt_sigma, height_sigma])

    def evaluate(self, *inputs: Floats) -> Evaluation:
        (poses,) = inputs
        normal_in_track = self._normal @ poses[:, state.ROTATION]
        heights = (poses[:, state.POSITION] - self._origin) @ self._normal
        by_pose = np.zeros((len(poses), 3, 6))
        by_pose[:, :2, :3], by_pose[:, 2, 3:] = rigid.hat(normal_in_track)[:, :2], self._normal
        residuals = np.column_stack([normal_in_track[:, :2], heights])
        return residuals * self._weights, [by_pose * self._weights[:, None]]
