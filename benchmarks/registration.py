"""`gptr register` on warped room scans, and three kinds of SLAM on `actuated`. GICP needs the open3d extra."""

import json
from pathlib import Path

import numpy as np
from measure import gptr, run, scratch
from numpy.lib.recfunctions import unstructured_to_structured

from gptr_ros.io.files.poses import read_poses
from gptr_ros.simulation.warps import RandomWarp, room_scan
from gptr_ros.tables.point_files import write_ply


def room(seed):
    rng = np.random.default_rng(seed)
    warp = RandomWarp.draw(rng, 0.1, 2)
    moving, times, stationary = warp.trial(room_scan(seed), rng, 0.005, 0.2, 0.1)
    with scratch() as folder:
        for name, columns in ("a", np.column_stack([moving, times])), ("b", stationary):
            records = unstructured_to_structured(columns, names=list("xyzt")[: columns.shape[1]])
            write_ply(Path(folder, f"{name}.ply"), records.dtype, len(records), [records])
        gptr("register", f"{folder}/a.ply", f"{folder}/b.ply", "--out", folder, "--no-report")
        found = read_poses(Path(folder, "trajectory.tum"))
        seconds = json.loads(Path(folder, "summary.json").read_text())["timing"]["wall_s"]
    return 1e3 * np.sqrt(
        3 * np.mean((found.positions - warp.poses(found.times_ns / 1e9)[1]) ** 2)
    ), seconds


def main():
    gptr("warmup")
    errors, seconds = np.transpose([room(seed) for seed in range(100, 120)])
    print(
        f"Room scans: RMSE (mm) {np.sort(errors).round(1)}; seconds after start-up {np.sort(seconds).round(1)}"
    )
    print("| Seed | Method | RMSE (m) | Times real time |")
    for seed in 100, 101, 102:
        with scratch() as folder:
            gptr("simulate", "actuated", "--seed", seed, "--out", bag := Path(folder, "bag"))
            for method in "gp", "continuous-icp", "gicp":
                summary = run(
                    bag,
                    Path(folder),
                    "--ground-truth",
                    "/ground_truth",
                    "--set",
                    f"actuator.method={method}",
                )
                rmse = summary["error"]["final"]["position_rmse_aligned_m"]
                print(
                    f"| {seed} | {method} | {rmse:.4f} | {60 / summary['seconds']:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
