"""`gptr calibrate` on TUM-VI's calib-imu1, and on simulated recordings of two lengths."""

import json
from pathlib import Path

import numpy as np
from measure import DATA, gptr, scratch

from gptr_ros.experiments.calibration import TABLE_I


def calibrate(source, *options):
    with scratch() as out:
        costs = [gptr("calibrate", source, "--out", out, "--no-report", *options) for _ in range(3)]
        return json.loads(Path(out, "summary.json").read_text()), *np.median(costs, axis=0)


def real(part, *options):
    folder = DATA / "tumvi"
    summary, seconds, megabytes = calibrate(
        folder / part,
        *("--calibration", folder / "initial_calibration.json", *options),
        *("--ground-truth", folder / part / "mav0" / "mocap0" / "data.csv"),
    )
    apart = max(
        np.linalg.norm(np.subtract(camera["xyz_rpy"][:3], TABLE_I[name][3]))
        for name, camera in summary["cameras"].items()
    )
    rmse = summary["error"]["final"]["position_rmse_aligned_m"]
    print(
        f"| {part} | {1e3 * rmse:.3f} | {1e3 * apart:.2f} | {seconds:.1f} | {megabytes:.0f} |",
        flush=True,
    )


def simulated(duration):
    with scratch() as folder:
        bag = Path(folder, "bag")
        gptr("simulate", "board", "--duration", duration, "--out", bag)
        _, seconds, megabytes = calibrate(
            bag, "--calibration", f"{bag}_calibration.yaml", "--landmarks", f"{bag}_landmarks.csv"
        )
    print(f"| simulated, {duration} s | | | {seconds:.1f} | {megabytes:.0f} |", flush=True)


def main():
    gptr("warmup")
    print("| Case | RMSE (mm) | Mounts from Table I (mm) | Median time (s) | Peak (MB) |")
    if DATA.is_dir():
        real("corners", "--landmarks", DATA / "tumvi" / "landmarks.csv")
        real("images", "--target", DATA / "tumvi" / "aprilgrid_6x6.json")
    simulated(30)
    simulated(300)


if __name__ == "__main__":
    main()
