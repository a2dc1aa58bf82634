"""Cameras in the window, alone and with the other sensors: aligned error, speed and memory."""

import sys
from dataclasses import replace
from pathlib import Path

from measure import DATA, gptr, run, scratch

sys.path.append(str(Path(__file__).parents[1] / "test"))
import euroc_tracks

from gptr_ros.simulation.corridor import corridor
from gptr_ros.simulation.scenarios import TRUTH_TOPIC


def show(name, source, truth, *options):
    with scratch() as out:
        summary = run(source, Path(out), "--ground-truth", truth, *options)
    final, online = (
        summary["error"][kind]["position_rmse_aligned_m"] for kind in ("final", "online")
    )
    pace = summary["trajectory"]["duration_s"] / summary["seconds"]
    print(
        f"| {name} | {final:.4f} | {online:.4f} | {pace:.1f} | {summary['megabytes']:.0f} |",
        flush=True,
    )


def real():
    lenses = (
        "--calibration",
        DATA / "formats" / "calibration" / "basalt" / "tumvi_512_ds_calib.json",
    )
    for name, part, options in (
        (
            "TUM-VI corners, known landmarks",
            "corners",
            ["--landmarks", DATA / "tumvi" / "landmarks.csv"],
        ),
        ("TUM-VI images, stereo", "images", []),
        ("TUM-VI images, one camera", "images", ["--ignore", "/cam1/image_raw"]),
    ):
        folder = DATA / "tumvi" / part
        show(name, folder, folder / "mav0" / "mocap0" / "data.csv", *lenses, *options)
    with scratch() as folder:
        calibration, truth = euroc_tracks.write(DATA, Path(folder, "mav0"))
        show("EuRoC's IMU, simulated tracks", folder, truth, "--calibration", calibration)


def simulated(seed=100):
    with scratch() as folder:
        whole, cut = Path(folder, "whole"), Path(folder, "cut")
        uwb, camera = (
            ["--anchors", f"{whole}_anchors.csv"],
            ["--calibration", f"{whole}_calibration.yaml"],
        )
        cuts = {"lidar": (8, 13), "imu": (16, 21), "camera": (24, 29), "uwb": (32, 37)}
        corridor(seed).write(whole)
        replace(corridor(seed), cuts=cuts).write(cut)
        for name, bag, options in (
            ("LiDAR", whole, []),
            ("UWB", whole, [*uwb, "--ignore", "/livox/lidar"]),
            ("LiDAR and UWB", whole, uwb),
            ("cameras", whole, [*camera, "--ignore", "/livox/lidar"]),
            ("LiDAR and cameras", whole, camera),
            ("all, each cut for 5 s", cut, uwb + camera),
        ):
            show(f"corridor, IMU and {name}", bag, TRUTH_TOPIC, *options)


def main():
    gptr("warmup")
    print("| Case | Final (m) | Online (m) | Times real time | Peak (MB) |")
    if DATA.is_dir():
        real()
    simulated()


if __name__ == "__main__":
    main()
