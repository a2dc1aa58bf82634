"""The occupancy grid of MIT CSAIL against its reference, and `gptr map` on a simulated hall.

python benchmarks/grids.py FOLDER
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml
from matplotlib.image import imread
from scipy import ndimage

from gptr_ros import Trajectory
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.simulation import scenes
from gptr_ros.simulation.scenarios import hall, truth_path
from gptr_ros.tables.point_files import coordinates, read_points

CSAIL = Path(os.environ.get("GPTR_DATA", "../shared/data")) / "planar" / "csail"
CELL = 0.05  # metres, in both grids
# A child's peak counts its parent's memory too, so a small process stands between.
PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def gptr(*arguments):
    """Returns its peak memory in MB."""
    command = [sys.executable, "-c", PEAK, sys.executable, "-m", "gptr_ros", *map(str, arguments)]
    return int(subprocess.check_output(command).split()[-1]) // 1024


def truth_T_run(run, truth_file):
    trajectory, truth = Trajectory.load(run / "trajectory.npz"), read_poses(truth_file)
    rows = (truth.times_ns >= trajectory.start_ns) & (truth.times_ns <= trajectory.end_ns)
    return rigid.align(trajectory.states(truth.times_ns[rows]).position, truth.positions[rows])


def read_grid(path):
    entries = yaml.safe_load(path.read_text())
    greys = imread(path.with_name(entries["image"]))[::-1].T
    return greys < 50, greys > 250, np.array(entries["origin"][:2])


def values_at(image, origin, cells, cells_origin, move):
    centres = (np.argwhere(cells) + 0.5) * CELL + cells_origin
    places = (centres @ move[:2, :2].T + move[:2, 3] - origin) // CELL
    return image[tuple(places.astype(int).clip(0, np.array(image.shape) - 1).T)]


def grid(run):
    gptr("run", CSAIL / "bag.bag", "--out", run, "--no-report")
    gptr("export", run, "--out", run / "grid.yaml")
    occupied, free, origin = read_grid(run / "grid.yaml")
    true_occupied, true_free, true_origin = read_grid(CSAIL / "grid.yaml")
    move = truth_T_run(run, CSAIL / "truth.tum")
    found = values_at(free, origin, true_free, true_origin, rigid.invert(move))
    gaps = ndimage.distance_transform_edt(~true_occupied)
    astray = values_at(gaps, true_origin, occupied, origin, move) > 2
    print(f"csail: {found.mean():.1%} of the free cells, {astray.mean():.1%} of obstacles astray")


def surface_distances(scene, points):
    nearest = np.abs(points[:, 2])
    for solid in scene.solids:
        local, half = (points - solid[:3]) @ solid[8:].reshape(3, 3), solid[4:7]
        beyond = np.abs(local) - half
        if solid[7] != scenes.BOX:
            beyond = np.column_stack([np.hypot(*local[:, :2].T) - half[0], beyond[:, 2]])
        signed = np.linalg.norm(beyond.clip(0), axis=1) + beyond.max(axis=1).clip(None, 0)
        nearest = np.minimum(nearest, np.abs(signed))
    return nearest


def dense(run, seconds):
    scenario, bag, cloud = (
        hall(seed=1, duration=seconds, moving=True),
        run / "in.bag",
        run / "all.ply",
    )
    run.mkdir(parents=True, exist_ok=True)
    scenario.write(bag)
    gptr("run", bag, "--out", run, "--no-report")
    peak, thinned = (
        gptr("map", run, bag, "--out", out, "--voxel", voxel)
        for out, voxel in ((cloud, 0), (run / "thin.laz", 0.05))
    )
    records = read_points(cloud)
    points = rigid.apply(truth_T_run(run, truth_path(bag)), coordinates(records[::23]))
    near = np.mean(surface_distances(scenario.scene, points) < 0.07)
    print(
        f"hall, {seconds} s: {len(records)} points, {near:.2%} within 7 cm, {peak} MB; {thinned} MB thinned"
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for seconds in 6, 60:
        dense(folder / f"hall-{seconds}", seconds)
    grid(folder / "csail")
