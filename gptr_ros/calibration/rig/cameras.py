"""The cameras' mounts. Their landmarks are too many for one batch, so the window adjusts them, in a few passes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.calibration.rig import rough
from gptr_ros.calibration.rig.findings import Finding
from gptr_ros.calibration.start import Inertial
from gptr_ros.geometry import rigid
from gptr_ros.rig.calibration import Camera
from gptr_ros.sensors.camera.settings import CameraSettings
from gptr_ros.sensors.camera.tracker import FeatureTracker
from gptr_ros.sensors.measurements import Features, Frame
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.trajectory.curve import Curve, sandwich

Run = Callable[[Sequence[Camera], Sequence[Features], Mapping[str, float]], tuple[Curve, Solution]]
"""Visual-inertial odometry, with these σ for the parameters whose names end so. Gives its path and its last window."""

_SIGMAS = {"_turn": 0.03, "_shift": 0.05, "_time_offset": 0.01}  # by which a pass may move each
_MOST_PASSES, _SETTLED = 6, 0.1  # and the share of those σ by which the last one moves them
_LINEARIZED = 2.0  # σ are widened by this: a window is somewhat surer than it should be. The last pass's move is added.


def tracked(
    cameras: Sequence[Camera], batches: Sequence[Frame | Features], settings: CameraSettings
) -> list[list[Features]]:
    """Each camera's features, as if it were alone."""
    trackers = [
        FeatureTracker([replace(camera, imu_T_camera=np.eye(4))], settings.most_tracks, None)
        for camera in cameras
    ]
    own: list[list[Features]] = [[] for _ in cameras]
    for batch in batches:
        if isinstance(batch, Frame):
            own[batch.camera].append(trackers[batch.camera].track(batch._replace(camera=0)))
            continue
        for i in np.unique(batch.cameras).tolist():
            rows = Features._make(column[batch.cameras == i] for column in batch)
            own[i].append(rows._replace(cameras=0 * rows.cameras))
    return [[features for features in each if len(features.ids)] for each in own]


def calibrate_camera(
    name: str, camera: Camera, features: Sequence[Features], imu: Inertial, origin_ns: int, run: Run
) -> tuple[Finding, Curve]:
    """And the body's path. The finding's offset is against the camera's given one."""
    given = np.eye(4) if camera.imu_T_camera is None else camera.imu_T_camera
    times_ns, _, ids, pixels = map(np.concatenate, zip(*features, strict=True))
    rays, times = camera.model.unproject(pixels), (times_ns - origin_ns) / 1e9 + camera.time_offset
    rows = np.flatnonzero(np.isfinite(rays[:, 0]))
    rows = rows[np.argsort(times[rows], kind="stable")]
    rays = rays[rows] / np.linalg.norm(rays[rows], axis=1)[:, None]
    rotation, offset = rough.of_rays(name, times[rows], ids[rows], rays, imu, given[:3, :3])
    pose: Floats = rigid.transform(rotation, given[:3, 3])
    for _ in range(_MOST_PASSES):
        path, solution = run(
            [replace(camera, imu_T_camera=pose, time_offset=camera.time_offset + offset)],
            features,
            _SIGMAS,
        )
        problem = solution.problem
        unknowns = [
            next(p for p in problem.places if p.name == f"cam0{ending}") for ending in _SIGMAS
        ]
        turn, shift, (total,) = map(problem.value, unknowns)
        pose, offset = (
            rigid.transform(pose[:3, :3] @ rigid.rotation_from_vector(turn), shift),
            total - camera.time_offset,
        )
        moves = [problem.value(p) - p.initial for p in unknowns]
        if all(
            np.abs(move).max() < _SETTLED * p.sigma[0]
            for move, p in zip(moves, unknowns, strict=True)
        ):
            break
    to_body = _LINEARIZED * np.eye(7)
    to_body[:3, :3] = _LINEARIZED * pose[:3, :3]
    covariance = solution.covariance(*unknowns) + np.diag(np.concatenate(moves) / _LINEARIZED) ** 2
    found = Finding(
        name,
        pose,
        float(offset),
        sandwich(to_body, covariance),
        np.ones(7, bool),
    )
    found.keep_what_is_unobserved(given, path.knots[:, :3])
    return found, path
