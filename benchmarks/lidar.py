"""LiDAR odometry with default settings: error, time and memory, on full-length recordings."""

from pathlib import Path

import numpy as np
from measure import DATA, gptr, run, scratch

from gptr_ros import Trajectory
from gptr_ros.report.accuracy import Comparison

SEEDS = 100, 101, 102
CASES = {
    "hall, PointCloud2, from rest": (["hall"], []),
    "hall, CustomMsg, moving, SE(3)": (
        ["hall", "--layout", "livox-custom", "--start", "moving"],
        ["--set", "trajectory.group=se3"],
    ),
    "hall, no IMU, moving": (["hall", "--no-imu", "--start", "moving"], []),
    "vehicle": (["vehicle"], []),
    "vehicle, no IMU": (["vehicle", "--no-imu"], []),
}


def simulated(scenario, options, seed):
    with scratch() as folder:
        bag = Path(folder, "bag")
        gptr("simulate", *scenario, "--seed", seed, "--out", bag)
        summary = run(bag, Path(folder), "--ground-truth", Path(folder, "bag_truth.tum"), *options)
    errors = [summary["error"][which]["position_rmse_aligned_m"] for which in ("final", "online")]
    return *errors, summary["seconds"], summary["megabytes"]


def car():
    with scratch() as folder:
        summary = run(DATA / "car" / "scans", Path(folder))
        trajectory = Trajectory.load(Path(folder, "trajectory.npz"))
        online = np.loadtxt(Path(folder, "online.tum"))
    reference = np.loadtxt(DATA / "car" / "reference_xy_yaw.csv", delimiter=",", skiprows=1)
    ends, plan = trajectory.start_ns + np.arange(1, 51) * 10**8, [1, 1, 0]
    paths = (
        trajectory.states(ends).position,
        np.column_stack([np.interp(ends / 1e9, online[:, 0], axis) for axis in online.T[1:4]]),
    )
    errors = [
        Comparison(ends, path * plan, reference[:, 1:] * plan).rmse(aligned=True) for path in paths
    ]
    return *errors, summary["seconds"], summary["megabytes"]


def show(name, rows):
    final, online, _, megabytes = np.max(rows, axis=0)
    print(
        f"| {name} | {final:.4f} | {online:.4f} | {np.median(rows, axis=0)[2]:.1f} | {megabytes:.0f} |",
        flush=True,
    )


def main():
    with scratch() as folder:
        print(f"Compiling every kernel: {gptr('warmup', GPTR_CACHE=folder)[0]:.0f} s")
    gptr("warmup")
    print("| Case | Worst RMSE (m) | Online (m) | Median time (s) | Peak (MB) |")
    for name, (scenario, options) in CASES.items():
        show(name, [simulated(scenario, options, seed) for seed in SEEDS])
    if DATA.is_dir():
        show("car", [car() for _ in SEEDS])


if __name__ == "__main__":
    main()
