"""Localization in prior maps: unaligned error after the first two seconds, time and memory."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import DATA, gptr, run, scratch
from numpy.lib.recfunctions import unstructured_to_structured

from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.simulation.instruments import MID70
from gptr_ros.simulation.scenarios import hall, vehicle
from gptr_ros.tables.point_files import write_ply

POINT = np.dtype([(axis, "<f8") for axis in "xyz"])
UTM = np.array([500_000.0, 4_100_000.0, 250.0])


def show(name, summary, folder, truth, origin=0.0):
    found = read_poses(folder / "trajectory.tum").rows(slice(200, None))
    comparison = compare_poses(found._replace(positions=found.positions - origin), truth)
    worst = np.linalg.norm(comparison.errors(aligned=False), axis=1).max()
    costs = f"{summary['timing']['first_update_s']:.1f} | {summary['seconds']:.1f} | {summary['megabytes']:.0f}"
    print(f"| {name} | {comparison.rmse(aligned=False):.4f} | {worst:.4f} | {costs} |", flush=True)


def simulated(name, scenario, rough_pose=False, copies=1, origin=0.0):
    """`copies` of the survey, each with 5 mm of noise of its own, make a large one."""
    with scratch() as name_of_folder:
        folder, survey, rng = (
            Path(name_of_folder),
            scenario.survey() + origin,
            np.random.default_rng(0),
        )
        scenario.write(folder / "bag")
        parts = (
            unstructured_to_structured(rng.normal(survey, 0.005), POINT) for _ in range(copies)
        )
        write_ply(folder / "survey.ply", POINT, copies * len(survey), parts)
        truth = scenario.truth
        start = rigid.transform(
            rigid.rotation_from_quat(truth.quats_xyzw[0]), truth.positions[0] + origin
        )
        rough = ",".join(
            map(str, rigid.xyz_rpy_from_transform(start) + np.array([0.7, 0.7, 0, 0, 0, 20]))
        )
        summary = run(
            folder / "bag",
            folder,
            "--map",
            folder / "survey.ply",
            *["--initial-pose", rough] * rough_pose,
        )
        show(
            f"{name}, {copies * len(survey) / 1e6:.1f} million points",
            summary,
            folder,
            truth,
            origin,
        )


def car():
    with scratch() as name:
        folder, scans = Path(name), sorted((DATA / "car" / "scans").iterdir())
        for half, files in ("first", scans[:25]), ("second", scans[25:]):
            (folder / half).mkdir()
            for file in files:
                (folder / half / file.name).symlink_to(file.resolve())
        run(DATA / "car" / "scans", folder / "whole")
        run(folder / "first", folder / "a")
        summary = run(folder / "second", folder, "--map", folder / "a" / "map.ply")
        show(
            "car, second half in the first's map",
            summary,
            folder,
            read_poses(folder / "whole" / "trajectory.tum"),
        )


def csail():
    with scratch() as name:
        log = DATA / "planar" / "csail"
        summary = run(log / "bag.bag", Path(name), "--map", log / "grid.yaml")
        found, truth = read_poses(Path(name) / "trajectory.tum"), read_poses(log / "truth.tum")
        height = [0, 0, np.median(found.positions[:, 2])]  # the published poses have none
        show("CSAIL in its grid, no start pose", summary, Path(name), truth, np.array(height))


def main():
    gptr("warmup")
    print("| Case | RMSE (m) | Worst (m) | First update (s) | Time (s) | Peak (MB) |")
    simulated("hall, no start pose", hall(seed=100))
    narrow = replace(vehicle(seed=100, layout="livox-custom", imu=False), lidar=MID70)
    simulated(
        "vehicle, Mid-70 alone, rough pose, UTM", narrow, rough_pose=True, copies=19, origin=UTM
    )
    if DATA.is_dir():
        car()
    csail()


if __name__ == "__main__":
    main()
