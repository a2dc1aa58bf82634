"""Draws docs/real.png from the real recordings: readme_picture.py DATA"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rosbags.highlevel import AnyReader

from gptr_ros.io.files.poses import read_poses
from gptr_ros.messages.poses import pose_values
from gptr_ros.tables.point_files import read_points


def run(out, *arguments):
    command = sys.executable, "-m", "gptr_ros", "run", *arguments, "--out", out, "--no-report"
    subprocess.run(command, check=True)
    return read_poses(out / "trajectory.tum").positions


def street(ax, data, out):
    path = run(out, data / "car" / "scans")
    points = np.sort(read_points(out / "map.ply"), order="z")
    low, high = np.percentile(points["z"], [2, 92])
    x, y, z = (points[axis] for axis in "xyz")
    ax.scatter(x, y, 0.5, z, vmin=low, vmax=high, cmap="cividis_r", linewidths=0)
    ax.plot(*path[:, :2].T, color="#d1495b", linewidth=2.5)
    middle = path.mean(axis=0)
    ax.set(xlim=middle[0] + np.array([-50, 50]), ylim=middle[1] + np.array([-32, 32]))
    ax.set_title("A car's LiDAR, no IMU: path, and map by height", loc="left")


def flight(ax, data, out):
    bag, anchors = data / "util" / "const3-tdoa2.bag", data / "util" / "anchor_const3.npz"
    path = run(out, bag, "--config", "util", "--anchors", anchors)
    with AnyReader([bag]) as reader:
        messages = reader.messages(reader.topics["/pose_data"].connections)
        truth = np.array(
            [pose_values(reader.deserialize(raw, c.msgtype)) for c, _, raw in messages]
        )
    ax.plot(*truth[:, :2].T, color="#f2b134", linewidth=3, label="motion capture")
    ax.plot(*path[:, :2].T, color="#2b6cb0", linewidth=1, label="estimate")
    ax.legend(loc="lower center", ncols=2, frameon=False)
    ax.set(xlim=truth[:, 0].mean() + np.array([-2, 2]))
    ax.margins(y=0.15)
    ax.set_title("A quadrotor's UWB and IMU, unaligned", loc="left")


def main():
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    for ax, draw in zip(figure.subplots(1, 2, width_ratios=[8, 5]), (street, flight), strict=True):
        with tempfile.TemporaryDirectory() as out:
            draw(ax, Path(sys.argv[1]), Path(out))
        ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.savefig(Path(__file__).parents[1] / "docs" / "real.png", dpi=100)


if __name__ == "__main__":
    main()
