"""What loop closure costs, on the field's `ring`: 1.2 laps and ten times as many, with and without it.

A run is scored afterwards: its truth, at 1 kHz, would take more memory to read than the run takes.
"""

import sys
from pathlib import Path

import numpy as np
from measure import DATA, gptr, run, scratch

from gptr_ros.io.files.poses import read_poses
from gptr_ros.report.accuracy import compare_poses

sys.path.append(str(DATA.parent / "field"))
import make


def main():
    gptr("warmup")
    print("| Laps | Loop closure | RMSE (m) | Closures | Time (s) | Peak (MB) |")
    for laps in 1.2, 12:
        with scratch() as name:
            folder, (write, *variant) = Path(name), make.CASES["ring"]
            make.save_truth(
                folder / "truth.tum", *write(folder, np.random.default_rng(5), *variant, laps)
            )
            truth = read_poses(folder / "truth.tum")
            for switch in "false", "true":
                out = folder / "out"
                summary = run(folder / "bag.bag", out, "--set", f"lidar.loop_closure={switch}")
                error = compare_poses(read_poses(out / "trajectory.tum"), truth).rmse(aligned=True)
                costs = f"{summary['seconds']:.1f} | {summary['megabytes']:.0f}"
                print(
                    f"| {laps} | {switch} | {error:.3f} | {len(summary['loop_closures'])} | {costs} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
