"""Simulated stereo tracks along a EuRoC sequence's true path, beside its real IMU."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, Slerp

from gptr_ros.io.files.poses import read_poses
from gptr_ros.rig.calibration_files import read_calibration
from gptr_ros.simulation import scenes
from gptr_ros.simulation.motions import Motion
from gptr_ros.simulation.scenarios import EPOCH_NS
from gptr_ros.simulation.visual import Tracker


def write(data, folder, seed=0, duration=None):
    """1 px of noise, and 5% wrong. Returns the files of the calibration and the truth."""
    source, calibration = (
        data / "euroc-v1-02" / "mav0",
        data / "formats" / "calibration" / "basalt" / "euroc_ds_calib.json",
    )
    truth = read_poses(truth_file := source / "state_groundtruth_estimate0" / "data.csv")
    times = (truth.times_ns - truth.times_ns[0]) / 1e9
    turn, path = (
        Slerp(times, Rotation.from_quat(truth.quats_xyzw)),
        CubicSpline(times, truth.positions),
    )
    points = scenes.room(9, 10, 4).survey(np.array([[0, 0, 2.0]]), 3000)
    tracker = Tracker(read_calibration([calibration]).cameras, points, noise=1.0, wrong=0.05)
    duration, rows = duration or times[-1], []
    for tracks in tracker.tracks(Motion(lambda t: (turn(t).as_matrix(), path(t))), duration, seed):
        stamp = tracks.stamp_ns - EPOCH_NS + truth.times_ns[0]
        rows += [
            (c, f"{stamp},{i},{u:.3f},{v:.3f}\n")
            for c, i, (u, v) in zip(tracks.cameras, tracks.ids, tracks.pixels, strict=True)
        ]
    for camera in range(2):
        (folder / f"cam{camera}").mkdir(parents=True)
        (folder / f"cam{camera}" / "features.csv").write_text(
            "".join(row for c, row in rows if c == camera)
        )
    lines = (source / "imu0" / "data.csv").read_text().splitlines(keepends=True)
    (folder / "imu0").mkdir()
    (folder / "imu0" / "data.csv").write_text("".join(lines[: round(200 * (duration + 1))]))
    return calibration, truth_file
