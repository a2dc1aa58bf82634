"""What loop closure costs, on the field's `ring`: 1.2 laps and ten times as many, with and without it."""

import sys
from pathlib import Path

import numpy as np
from measure import DATA, gptr, run, scratch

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
            for switch in "false", "true":
                options = (
                    "--ground-truth",
                    folder / "truth.tum",
                    "--set",
                    f"lidar.loop_closure={switch}",
                )
                summary = run(folder / "bag.bag", folder / "out", *options)
                error = summary["error"]["final"]["position_rmse_aligned_m"]
                costs = f"{summary['seconds']:.1f} | {summary['megabytes']:.0f}"
                print(
                    f"| {laps} | {switch} | {error:.3f} | {len(summary['loop_closures'])} | {costs} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
