"""A landmark that is being estimated appears at a pixel of a camera on the body."""

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.factors.reprojection import CameraView
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state

_UNSEEN = 1e3  # the residual of a landmark that the lens cannot see


class LandmarkReprojection(Factor):
    """r = (π(camera_T_world point) − pixel)/σ for a homogeneous point, with the lens held fixed."""

    needs_rates = True

    def __init__(
        self, times: Floats, keys: Ints, pixels: Floats, sigma: float, view: CameraView
    ) -> None:
        self.times, self.landmarks, self.parameters = times, keys, view.parameters[:3]
        self._pixels, self._sigma, self._view = pixels, sigma, view
        firsts = np.diff(times, prepend=-np.inf) > 0
        self._firsts, self._frames = np.flatnonzero(firsts), np.cumsum(firsts) - 1

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, *values, points = inputs
        poses, by_inputs = self._view.poses(states[self._firsts], *values)
        rotations = poses[self._frames, state.ROTATION]
        positions = poses[self._frames, state.POSITION]
        local = ((points[:, :3] - points[:, 3:] * positions)[:, None] @ rotations)[:, 0]
        pixels, by_local, _ = self._view.model.jacobians(local)
        residuals, by_local = (pixels - self._pixels) / self._sigma, by_local / self._sigma
        unseen = np.isnan(residuals[:, 0])
        residuals[unseen], by_local[unseen] = _UNSEEN, 0.0
        by_point = by_local @ np.swapaxes(rotations, 1, 2)
        by_pose = np.dstack([by_local @ rigid.hat(local), -points[:, 3:, None] * by_point])
        by_all = by_pose @ np.dstack(by_inputs)[self._frames]
        return residuals, [
            *np.split(by_all, [18, 21, 24], axis=2),
            np.dstack([by_point, -by_point @ positions[..., None]]),
        ]
