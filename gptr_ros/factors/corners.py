"""Reprojection with a row for each corner, where `Reprojection` condenses each image."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.reprojection import CameraView
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state

_UNSEEN = (
    1e3  # σ: the residual of a landmark that the lens cannot see, so that hiding one gains nothing
)


class Corners(Factor):
    """r = (π(camera_T_world landmark) − pixel)/σ. The view's shift is added to the camera's `place` on the body."""

    needs_rates = True

    def __init__(
        self,
        times: Floats,
        points: Floats,
        pixels: Floats,
        sigmas: Floats,
        view: CameraView,
        place: Floats,
    ) -> None:
        self.times, self.parameters = times, view.parameters
        self._points, self._pixels, self._sigmas = points, pixels, sigmas[:, None]
        self._view, self._place = view, place

    def evaluate(self, *inputs: Floats) -> Evaluation:
        states, turn, shift, offset, intrinsics = inputs
        poses, by_inputs = self._view.poses(states, turn, self._place + shift, offset)
        back = np.swapaxes(poses[:, state.ROTATION], 1, 2)
        local = (back @ (self._points - poses[:, state.POSITION])[..., None])[..., 0]
        pixels, by_point, by_lens = self._view.model.with_intrinsics(intrinsics).jacobians(local)
        by_pose = by_point @ np.concatenate([rigid.hat(local), -back], axis=2)
        is_seen = np.isfinite(pixels.sum(axis=1, keepdims=True))
        return np.where(is_seen, (pixels - self._pixels) / self._sigmas, _UNSEEN), [
            np.where(is_seen[..., None], jacobian / self._sigmas[..., None], 0.0)
            for jacobian in (*(by_pose @ by_input for by_input in by_inputs), by_lens)
        ]
