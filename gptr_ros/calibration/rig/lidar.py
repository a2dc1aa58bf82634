"""A LiDAR's part. Its own odometry brings the mount near; then its points meet a map that each round builds anew."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats, median, norms
from gptr_ros.calibration.rig.parts import Part
from gptr_ros.calibration.rig.rough import Rough
from gptr_ros.factors.point_to_plane import LOSS_SCALE
from gptr_ros.factors.pose import Pose
from gptr_ros.mapping.voxel_map import VoxelMap
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.timeline import Timeline, scattered
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.solver.losses import Huber
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

_BY_ODOMETRY = 2  # rounds
_PATH_STEP, _PATH_SIGMA = 0.1, np.repeat([0.003, 0.01], 3)  # seconds; radians and metres
_BIN = 0.02  # seconds of points that are handed to the solver as one measurement of the pose
_MATCHED = 8000  # points a second
_DEPTH_IN_VOXELS = 14
_SHARED_ERROR = 2.0  # the map is taken for exact, though these very poses have built it


class LidarPart(Part):
    def __init__(
        self,
        name: str,
        given: Floats | None,
        found: Rough,
        path: Curve,
        points: Timeline,
        settings: LidarSettings,
    ) -> None:
        super().__init__(name, given, found)
        self.path, self._points, self._settings = path, points, settings

    def place(self, curve: Curve) -> None:
        self._place_by_path(curve)

    def measured(self, problem: Problem, start: float, end: float, round_: int) -> Sequence[Factor]:
        assert self.path and self.frame
        start, end = max(start, self.path.start), min(end, self.path.end)
        rows = self._points.between(start, end)
        if round_ < _BY_ODOMETRY or not rows["points"][:, 2].any():  # a slice makes no planes
            times = np.arange(start, end, _PATH_STEP)
            poses = Pose(times, self.path.poses(times), _PATH_SIGMA)
            poses.loss = Huber(3.0)
            return [poses]
        knots = state.change_body(problem.curve.knots, self.body_T_sensor(problem))[0]
        own = Curve(
            problem.curve.model,
            problem.curve.start - problem.value(self.mount.offset)[0],
            state.change_world(knots, self.frame.own_T_world(problem))[0],
        )
        world, settings = own.to_world(rows.times, rows["points"]), self._settings
        size = settings.voxel_size or np.clip(
            median(norms(rows["points"][::100])) / _DEPTH_IN_VOXELS, 0.2, 1
        )
        voxels = VoxelMap(float(size), settings.range_noise, 2 * settings.map_voxels)
        voxels.insert(
            world[np.argsort(np.arange(len(world)) * 0.618034 % 1)]
        )  # each voxel from all times
        chosen = scattered(len(rows), _MATCHED * (end - start) / len(rows))
        planes = voxels.match(world[chosen], np.zeros(np.count_nonzero(chosen)))
        return [_Binned(own, rows.times[chosen], world[chosen], planes)]

    def _scale_of(self, residuals: Floats, round_: int) -> float:
        return super()._scale_of(residuals, round_) * (
            _SHARED_ERROR if round_ >= _BY_ODOMETRY else 1
        )


class _Binned(Factor):
    """For each bin of time, the six rows that say what its points say of the pose at its middle."""

    def __init__(self, path: Curve, times: Floats, world: Floats, planes: Floats) -> None:
        firsts = np.flatnonzero(np.diff(times // _BIN, prepend=-np.inf))
        counts = np.diff(firsts, append=len(times))
        self.times = np.add.reduceat(times, firsts) / counts
        self._about = Pose(self.times, path.poses(self.times), np.ones(6))
        poses, normals = path.poses(self.times).repeat(counts, axis=0), planes[:, :3]
        by_turn = (
            np.cross(world - poses[:, state.POSITION], normals)[:, None] @ poses[:, state.ROTATION]
        )[:, 0]
        gaps = np.einsum("ni,ni->n", normals, world) + planes[:, 3]
        rows = (
            np.column_stack([by_turn, normals, gaps])
            / np.sqrt(1 + (gaps / LOSS_SCALE) ** 2)[:, None]
        )
        grams = np.array([part.T @ part for part in np.split(rows, firsts[1:])])
        self._roots = np.swapaxes(np.linalg.cholesky(grams + 1e-3 * np.eye(7)), 1, 2)[:, :6]

    def evaluate(self, *inputs: Floats) -> Evaluation:
        errors, (by_pose,) = self._about.evaluate(*inputs)
        roots = self._roots[..., :6]
        return (roots @ errors[..., None])[..., 0] + self._roots[..., 6], [roots @ by_pose]
