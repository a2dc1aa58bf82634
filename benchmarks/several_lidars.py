"""A swung Mid-360 and Avia back to back, no IMU, with a slip: error after two seconds, and time."""

from pathlib import Path

from measure import gptr, run, scratch
from numpy.lib.recfunctions import unstructured_to_structured

from gptr_ros.io.files.poses import read_poses
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.simulation.rigs import two_lidars
from gptr_ros.tables.point_files import write_ply


def main():
    gptr("warmup")
    print("| Seed | Given | Mid-360 (m) | Avia (m) | Time (s) | Peak (MB) |")
    for seed in 100, 101, 102:
        with scratch() as name:
            folder, rig = Path(name), two_lidars(seed, imu=False)
            rig.write(folder / "bag")
            survey = unstructured_to_structured(rig.first.survey(), names=list("xyz"))
            write_ply(folder / "survey.ply", survey.dtype, len(survey), [survey])
            poses = [f"--initial-pose={pose}" for pose in rig.start_poses(0.1, 5)]
            for given in ["--map", folder / "survey.ply", *poses], []:
                summary, errors = run(folder / "bag", folder, *given), ""
                for lidar, name in (rig.first, "livox_lidar"), (rig.others[0], "rear_lidar"):
                    found = read_poses(folder / f"trajectory_{name}.tum").rows(slice(200, None))
                    errors += f" {compare_poses(found, lidar.truth).rmse(aligned=not given):.4f} |"
                case = "map and start poses" if given else "nothing (aligned)"
                print(
                    f"| {seed} | {case} |{errors} {summary['seconds']:.1f} | {summary['megabytes']:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
