"""A rig's cameras as the solver has them: where each one is, and what it should see."""

from collections.abc import Iterator, Sequence

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.landmark_reprojection import LandmarkReprojection
from gptr_ros.factors.reprojection import CameraParameters, CameraView
from gptr_ros.geometry import rigid
from gptr_ros.rig.calibration import Camera
from gptr_ros.sensors.body_frame import BodyFrame
from gptr_ros.sensors.camera.settings import CameraSettings
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_WIDTH = 2.5  # of the Cauchy loss, in σ
_RAYLEIGH_MEDIAN = 1.177
_CREEP = 5e-4  # radians and metres a √s; it also lets a mount forget what the first, poor depths made of it


class Optics:
    """Rows are features, with the columns `cameras` and `pixels`, timed by the calibration's offset."""

    def __init__(
        self,
        cameras: Sequence[Camera],
        body: BodyFrame,
        refine: bool,
        readout: float = 0.0,
        readout_sigma: float = 0.0,
    ) -> None:
        self.body, self.views = body, []
        for i, camera in enumerate(cameras):
            assert camera.imu_T_camera is not None
            parameters = CameraParameters(
                Parameter(f"cam{i}_turn", np.zeros(3), 0.02 * refine, _CREEP, "rad"),
                Parameter(f"cam{i}_shift", camera.imu_T_camera[:3, 3], 0.01 * refine, _CREEP, "m"),
                Parameter(f"cam{i}_time_offset", camera.time_offset, 0.02 * refine, unit="s"),
                Parameter("", camera.model.intrinsics, 0.0),
            )
            rotation = camera.imu_T_camera[:3, :3]
            shutter = Parameter(f"cam{i}_readout", readout, readout_sigma, unit="s")
            self.views.append(
                CameraView(camera.model, parameters, rotation, camera.time_offset, shutter)
            )
        self.radians_a_pixel = 1 / min(camera.model.pixels_per_radian for camera in cameras)

    def by_camera(self, rows: Timeline) -> Iterator[tuple[CameraView, Timeline]]:
        for i, view in enumerate(self.views if len(rows) else ()):
            if len(own := rows.where(rows["cameras"] == i)):
                yield view, own

    def poses(self, problem: Problem, rows: Timeline) -> Floats:
        """Each row's camera, in the solver's frame."""
        states, poses = self._states(problem, rows), np.empty((len(rows), 4, 3))
        for i, view in enumerate(self.views):
            own = rows["cameras"] == i
            turn, shift, offset = map(problem.value, view.parameters[:3])
            delays = view.delays(rows["pixels"][own], offset, problem.value(view.readout))[:, None]
            body = states[own, state.ROTATION] @ rigid.rotation_from_vector(
                delays * states[own, state.OMEGA]
            )
            poses[own, state.ROTATION] = body @ (view.rotation @ rigid.rotation_from_vector(turn))
            poses[own, state.POSITION] = (
                states[own, state.POSITION] + delays * states[own, state.VELOCITY] + body @ shift
            )
        return poses

    def world_T_camera(self, problem: Problem, rows: Timeline) -> Floats:
        """Of the first row."""
        (pose,) = self.poses(problem, rows.where(np.zeros(1, np.int64)))
        return rigid.transform(pose[:3], pose[3])

    def misses(self, problem: Problem, rows: Timeline, points: Floats) -> Floats:
        """Predicted less measured pixels of homogeneous points; huge where the lens cannot see one."""
        states, misses = self._states(problem, rows), np.empty((len(rows), 2))
        for i, view in enumerate(self.views):
            own = np.flatnonzero(rows["cameras"] == i)
            factor = LandmarkReprojection(rows.times[own], own, rows["pixels"][own], 1.0, view)
            values = map(problem.value, factor.parameters)
            misses[own] = factor.residuals(states[own], *values, points[own])
        return misses

    def _states(self, problem: Problem, rows: Timeline) -> Floats:
        """The body's."""
        times, frames = np.unique(rows.times, return_inverse=True)
        states = problem.curve.states(times)
        if not np.array_equal(track_T_body := self.body.track_T_body(problem), np.eye(4)):
            states = state.change_body(states, track_T_body)[0]
        return states[frames]


class PixelNoise:
    """The σ of one kind of feature, and how far off one may be for now and still count."""

    def __init__(self, settings: CameraSettings, least: float) -> None:
        self._given, self._least = settings.noise, least
        self.sigma, self.width, self._seen = settings.noise or 1.0, _WIDTH, 0

    def gate(self, sizes: Floats, newest: Floats, first_round: bool) -> tuple[Bools, bool]:
        """Which errors to use, and whether they have settled. The loss is as wide as the `newest` are far."""
        before = self.width
        self.width = max(_WIDTH, 1.3 * float(np.quantile(newest, 0.6)) / self.sigma)
        settled = self.width < 2 * _WIDTH or (not first_round and self.width > 0.9 * before)
        return sizes < 2 * self.width * self.sigma, settled

    def learn(self, sizes: Floats) -> None:
        """The fit has taken up a part of each error, so they are counted a little larger."""
        if not self._given and len(sizes) > 5:
            self._seen += 1
            measured = min(1.15 * float(np.median(sizes)) / _RAYLEIGH_MEDIAN, 3.0)
            self.sigma += max(1 / self._seen, 0.05) * (max(measured, self._least) - self.sigma)
