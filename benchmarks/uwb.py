"""UWB with the `util` preset: unaligned error, time and memory."""

from pathlib import Path

import numpy as np
from measure import DATA, gptr, run, scratch

from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.poses import decode_poses
from gptr_ros.report.accuracy import compare_poses

SIMULATED = {"clear": [], "blocked": ["--blocked"], "two-way": ["--two-way"]}


def poses(bag, name):
    with Recording([bag]) as recording:
        return decode_poses((raw for _, raw in recording.messages(name)), recording.topics[name])


def measure(bag, anchors):
    """Final and online RMSE, each whole and above 0.3 m; speed; memory."""
    with scratch() as folder:
        summary, errors = run(bag, Path(folder), "--config", "util", "--anchors", anchors), []
        for name in "trajectory.tum", "online.tum":
            comparison = compare_poses(read_poses(Path(folder, name)), poses(bag, "/pose_data"))
            squares = np.sum(comparison.errors(aligned=False) ** 2, axis=1)
            errors += [squares.mean() ** 0.5, squares[comparison.true[:, 2] > 0.3].mean() ** 0.5]
    return *errors, summary["trajectory"]["duration_s"] / summary["seconds"], summary["megabytes"]


def show(name, rows):
    worst, speed = np.max(rows, axis=0), np.median(rows, axis=0)[4]
    print(
        "| {} | {:.3f} ({:.3f}) | {:.3f} ({:.3f}) |".format(name, *worst),
        f"{speed:.0f}× | {worst[5]:.0f} |",
        flush=True,
    )


def isas():
    bag, vive = DATA / "isas" / "ISAS-Walk1.bag", "/vive/transform/tracker_1_ref"
    with Recording([bag]) as recording, scratch() as folder:
        listed = serialization.deserialize(
            next(recording.messages("/anchor_list"))[1], recording.topics["/anchor_list"]
        )
        anchors = Path(folder, "anchors.csv")
        anchors.write_text(
            "".join(
                f"{a.id},{a.position.x},{-a.position.y},{-a.position.z}\n" for a in listed.anchor
            )
        )
        errors = run(
            bag, Path(folder), "--config", "isas", "--anchors", anchors, "--ground-truth", vive
        )["error"]
    vendor = compare_poses(poses(bag, "/rtls_pose"), poses(bag, vive))
    print(
        "ISAS, aligned: final {:.3f}, online {:.3f};".format(
            *(e["position_rmse_aligned_m"] for e in errors.values())
        ),
        end=" ",
    )
    print(
        f"the vendor {vendor.rmse(True):.3f}, {vendor.without_errors_over(1.0).rmse(True):.3f} without gross errors"
    )


def main():
    gptr("warmup")
    print("| Flight | Final, whole (above 0.3 m) | Online | Speed | Peak (MB) |")
    for name, options in SIMULATED.items():
        with scratch() as folder:
            for seed in 100, 101, 102:
                gptr(
                    "simulate",
                    "flight",
                    "--seed",
                    seed,
                    "--out",
                    Path(folder, f"{seed}.bag"),
                    *options,
                )
            show(
                name,
                [
                    measure(bag, bag.with_name(f"{bag.stem}_anchors.csv"))
                    for bag in Path(folder).glob("*.bag")
                ],
            )
    if DATA.is_dir():
        for bag in sorted((DATA / "util").glob("*.bag")):
            anchors = bag.with_name(f"anchor_{bag.stem.partition('-')[0]}.npz")
            show(bag.stem, [measure(bag, anchors)])
        isas()


if __name__ == "__main__":
    main()
