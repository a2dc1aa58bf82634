"""gptr, RKO-LIO and KISS-ICP in turn on the same recordings: peers.py [ROUNDS] [--best]

Each figure is the median over the rounds, and each ratio is to the baseline of the same round. With --best, a
peer also runs at its best voxel size among VOXELS, which takes half an hour to find. It needs: pip install ".[peers]"
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from measure import DATA, gptr, python, scratch

from gptr_ros.io.files.poses import read_poses
from gptr_ros.messages.poses import Poses
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.simulation.layouts import LAYOUTS

PEER, VOXELS = Path(__file__).with_name("peer.py"), (0.25, 0.5, 1.0, 1.5)
NAMES = {"rko": "RKO-LIO", "kiss": "KISS-ICP"}


class Case:
    def __init__(self, name, source, truth, mount, peers, folder):
        """The first of the `peers`, with its default of 1 m voxels, is the baseline."""
        self.name, self.source, self.truth, self.mount, self.peers, self.out = (
            name,
            source,
            truth,
            mount,
            peers,
            folder,
        )

    def error(self, path):
        poses = read_poses(path)
        plan = [1, 1, self.truth.positions[:, 2].any()]
        return compare_poses(poses._replace(positions=poses.positions * plan), self.truth).rmse(
            aligned=True
        )

    def ours(self):
        """Error; wall and processor seconds; megabytes; and seconds without the start-up."""
        costs = python("-m", "gptr_ros", "run", self.source, "--out", self.out, "--no-report")
        timing = json.loads((self.out / "summary.json").read_text())["timing"]
        return self.error(self.out / "trajectory.tum"), *costs, timing["scan_to_scan_s"]

    def theirs(self, peer, voxel):
        costs = python(PEER, peer, voxel, self.source, path := self.out / "peer.tum", *self.mount)
        _, seconds, *poses = path.read_text().split()
        return self.error(path) if poses else np.inf, *costs, float(seconds)

    def show(self, rounds, search):
        runs = {"gptr": self.ours}
        for peer in self.peers:
            best = min(VOXELS, key=lambda v, p=peer: self.theirs(p, v)[0]) if search else 1.0
            for voxel in dict.fromkeys([1.0, best]):
                runs[f"{NAMES[peer]}, {voxel:g} m"] = partial(self.theirs, peer, voxel)
        results = np.array([[run() for run in runs.values()] for _ in range(rounds)])
        medians, ratios = np.median(results, axis=0), np.median(results / results[:, 1:2], axis=0)
        for name, (error, wall, processor, megabytes, _), ratio in zip(
            runs, medians, ratios, strict=True
        ):
            costs = f"{wall:.2f} | {ratio[1]:.2f} | {ratio[4]:.2f} | {processor:.1f} | {ratio[2]:.2f} | {megabytes:.0f}"
            print(f"| {self.name} | {name} | {error:.4f} | {costs} |", flush=True)


def car_reference():
    """The publishers' odometry in the plane, at the end of each scan."""
    from gptr_ros.tables.point_files import read_points

    rows = np.loadtxt(DATA / "car" / "reference_xy_yaw.csv", delimiter=",", skiprows=1)
    ends = [
        read_points(file)["timestamp"].max() for file in sorted((DATA / "car" / "scans").iterdir())
    ]
    return Poses(
        (np.array(ends) * 1e9).astype(np.int64), rows[:, 1:] * [1, 1, 0], np.zeros((len(rows), 4))
    )


def main():
    rounds = next((int(word) for word in sys.argv[1:] if word.isdigit()), 3)
    gptr("warmup")
    print(
        "| Recording | Method | RMSE (m) | Wall (s) | Ratio | Without start-up | CPU (s) | Ratio | Peak (MB) |"
    )
    with scratch() as name:
        folder, cases = Path(name), []
        for scenario, layout in ("hall", "livox"), ("vehicle", "ouster"):
            gptr("simulate", scenario, "--seed", 100, "--out", folder / scenario)
            truth = read_poses(folder / f"{scenario}_truth.tum")
            cases.append(
                Case(
                    scenario,
                    folder / scenario,
                    truth,
                    LAYOUTS[layout].imu_t_lidar,
                    ["rko", "kiss"],
                    folder,
                )
            )
        if DATA.is_dir():
            cases.append(Case("car", DATA / "car" / "scans", car_reference(), (), ["kiss"], folder))
        for case in cases:
            case.show(rounds, "--best" in sys.argv)

        hall, tumvi = cases[0], DATA / "tumvi"
        with scratch() as cache:
            command = "run", hall.source, "--out", folder, "--no-report"
            before, cold = hall.theirs("rko", 1.0)[1], gptr(*command, GPTR_CACHE=cache)[0]
            ratio = 2 * cold / (before + hall.theirs("rko", 1.0)[1])
        print(f"With nothing cached, the hall takes {cold:.0f} s: {ratio:.1f} of RKO-LIO's time.")
        if DATA.is_dir():
            files = (
                "--calibration",
                tumvi / "initial_calibration.json",
                "--landmarks",
                tumvi / "landmarks.csv",
            )
            command = "calibrate", tumvi / "corners", *files, "--out", folder, "--no-report"
            ratio = np.median(
                [gptr(*command)[0] / hall.theirs("rko", 1.0)[1] for _ in range(rounds)]
            )
            print(f"Calibration takes {ratio:.2f} of RKO-LIO's time on the hall.")
        gptr("simulate", "hall", "--duration", 0.4, "--out", folder / "short")
        for what, command in (
            ("gptr --help", ["--help"]),
            ("A run of the first scans", ["run", folder / "short", "--out", folder, "--no-report"]),
        ):
            print(f"{what}: {np.median([gptr(*command)[0] for _ in range(rounds)]):.2f} s")


if __name__ == "__main__":
    main()
