"""Spoil one sensor of a simulated mix at a time, and compare with the same run without that sensor.

    python benchmarks/spoiled_mixes.py [WORD...] [--seeds N]     the rows whose names contain all these words

A row is harmless if its aligned error is at most 1.5 times that of the run without, or 3 cm more.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gptr_ros
from gptr_ros.arrays import Floats
from gptr_ros.geometry import geodesy, rigid
from gptr_ros.report.accuracy import compare_poses, compare_trajectory
from gptr_ros.simulation import motions
from gptr_ros.simulation.flight import ANCHORS
from gptr_ros.simulation.gnss import DATUM
from gptr_ros.simulation.instruments import MID360, ImuModel
from gptr_ros.simulation.scenarios import hall, sample_truth, to_ns
from gptr_ros.tables.text import write_points

DURATION = 18.0
MIXES = {  # with an IMU each; and the sensors that are spoiled in turn
    ("lidar", "gnss"): ("gnss",),
    ("lidar", "odometry"): ("odometry",),
    ("lidar", "uwb"): ("uwb",),
    ("uwb", "gnss"): ("gnss", "uwb"),
    ("odometry", "gnss"): ("odometry", "gnss"),
    ("velocity", "gnss"): ("velocity",),
}
SIZES = {"gnss": 2.0, "uwb": 1.0, "odometry": 0.4, "velocity": 0.4}  # of a fault, in m or m/s
Spoiler = Callable[[Floats, Floats], tuple[Floats, Floats]]


def _during(times: Floats, onset: float) -> Floats:
    return ((times > onset) & (times < onset + 5))[:, None]


FAULTS = {  # from times, values, an onset and an offset, to times and values
    "none": lambda t, x, onset, off: (t, x),
    "bias": lambda t, x, onset, off: (t, x + off * _during(t, onset)),
    "drift": lambda t, x, onset, off: (t, x + off * np.maximum(t - onset, 0)[:, None] / 10),
    "step": lambda t, x, onset, off: (t, x + off * (t > onset)[:, None]),
    "frozen": lambda t, x, onset, off: (t, np.where(_during(t, onset), x[t <= onset][-1], x)),
    "silence": lambda t, x, onset, off: (np.where(_during(t, onset)[:, 0], np.nan, t), x),
    "scale": lambda t, x, onset, off: (t, x * (1 + 0.3 * (t > onset)[:, None])),
}


class Outcome(NamedTuple):
    final: float
    online: float
    verdict: str
    blamed: frozenset[str]


def roaming(seed: int) -> motions.Motion:
    """A robot on the floor, on a figure of eight at about 1 m/s."""
    rate = np.random.default_rng(seed).uniform(0.3, 0.45)

    def poses(times: Floats) -> tuple[Floats, Floats]:
        phase = rate * motions.after_rest(times, 1.0, 2.0)
        places = np.c_[2.2 * np.sin(phase), 1.2 * np.sin(2 * phase), 0.8 + 0 * phase]
        yaws = np.arctan2(2.4 * np.cos(2 * phase), 2.2 * np.cos(phase))
        return motions.euler(np.outer(yaws, [0, 0, 1])), places

    return motions.Motion(poses)


@cache
def scans(seed: int) -> list[tuple[Floats, Floats]]:
    lidar, scene, rng = replace(MID360, firings=1000), hall(seed).scene, np.random.default_rng(seed)
    sweeps = ((t, lidar.sweep(t, roaming(seed), scene, rng)) for t in np.arange(0, DURATION, 0.1))
    return [(start + sweep.offsets, sweep.points) for start, sweep in sweeps]


def measurements(kind: str, seed: int, spoil: Spoiler) -> tuple[Floats, dict[str, Floats]]:
    """Times, and the arrays that `Pipeline.add` takes for a kind."""
    motion, rng = roaming(seed), np.random.default_rng([seed, len(kind)])
    times = np.arange(0.013, DURATION, {"gnss": 0.2, "uwb": 0.1}.get(kind, 0.05))
    rotations, places = motion.poses(times)
    if kind == "gnss":
        times, places = spoil(times, places + rng.normal(0, 0.03, places.shape))
        fixes = geodesy.to_geodetic(places, np.array(DATUM)).T
        arrays = dict(zip(("latitude", "longitude", "altitude"), fixes, strict=True))
        return times, arrays | {"covariance": np.tile(0.03**2 * np.eye(3), (len(times), 1, 1))}
    if kind == "uwb":
        ranges = np.linalg.norm(places[:, None] - ANCHORS, axis=2)
        times, ranges = spoil(times, ranges + rng.normal(0, 0.08, ranges.shape))
        anchors = np.tile(np.arange(len(ANCHORS)), len(times))
        times = times.repeat(len(ANCHORS)) + 1e-4 * anchors
        return times, {"anchors": anchors, "ranges": np.abs(ranges.ravel())}
    forwards = (motion.rates(times + 0.025 * (kind == "odometry"))[1][:, None] @ rotations)[:, 0]
    times, speeds = spoil(times, forwards + rng.normal(0, 0.02, places.shape))
    if kind == "velocity":
        return times, {"velocity": speeds, "sigma": np.full(places.shape, 0.02)}
    steps = (rotations @ speeds[..., None])[..., 0] * 0.05
    return times, {
        "position": np.cumsum(steps, axis=0) - steps,
        "quat_xyzw": rigid.quat_from_rotation(rotations),
    }


def _spoiler(kind: str, fault: str, seed: int) -> Spoiler:
    rng = np.random.default_rng([seed, list(FAULTS).index(fault)])

    def spoil(times: Floats, values: Floats) -> tuple[Floats, Floats]:
        offset = rng.normal(size=values.shape[1])
        offset *= SIZES[kind] / np.abs(offset).max()
        return FAULTS[fault](times, values, rng.uniform(7, 10), offset)

    return spoil


@cache
def run(mix: tuple[str, ...], seed: int, spoiled: str = "", fault: str = "none") -> Outcome:
    motion = roaming(seed)
    times, gyro, accel = ImuModel().record(DURATION, motion, np.random.default_rng(seed))
    streams = {"imu": (times, {"gyro": gyro, "accel": accel})}
    for kind in (kind for kind in mix if kind != "lidar"):
        spoil = _spoiler(kind, fault if kind == spoiled else "none", seed)
        streams[kind] = measurements(kind, seed, spoil)
    with tempfile.TemporaryDirectory() as folder:
        write_points(anchors := Path(folder, "anchors.csv"), ANCHORS)
        settings = {f"{kind}.mount": [0] * 6 for kind in ("lidar", "odometry") if kind in mix}
        settings |= {"uwb.anchors": str(anchors)} if "uwb" in mix else {}
        pipeline = gptr_ros.Pipeline(settings=settings | {"gnss.datum": DATUM})
        for step, start in enumerate(np.arange(0, DURATION, 0.1)):
            for kind, (times, arrays) in streams.items():
                if (rows := (times >= start) & (times < start + 0.1)).any():
                    pipeline.add(
                        kind, to_ns(times[rows]), **{k: v[rows] for k, v in arrays.items()}
                    )
            if "lidar" in mix:
                pipeline.add_scan(to_ns(scans(seed)[step][0]), scans(seed)[step][1])
        try:
            result = pipeline.finish()
        except gptr_ros.GptrError:
            return Outcome(np.inf, np.inf, "failed", frozenset())
    truth, health = sample_truth(motion, DURATION), result.health
    final = compare_trajectory(result.trajectory, truth)
    online = compare_poses(result.journal.online_poses(result.trajectory.end_ns), truth)
    blamed = frozenset(span["sensor"] for span in health["spans"])
    return Outcome(
        final.rmse(True), online.rmse(True) if online else np.nan, health["verdict"], blamed
    )


def judged(
    mix: tuple[str, ...], spoiled: str, fault: str, seed: int
) -> tuple[Outcome, float, bool, bool]:
    """The run, the error without that sensor, whether it is harmless, and whether its health is right."""
    found = run(mix, seed, spoiled * (fault != "none"), fault)
    without = run(tuple(kind for kind in mix if kind != spoiled), seed).final
    is_harmless = found.final <= max(1.5 * without, without + 0.03)
    return (
        found,
        without,
        is_harmless,
        found.verdict == "ok" if fault == "none" else spoiled in found.blamed,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--seeds", type=int, default=1, metavar="N")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print(
        "| Row | RMSE (m) | Online (m) | Without (m) | Verdict | Named | Misses |\n"
        + "|---" * 7
        + "|"
    )
    tally: dict[str, list[bool]] = {"harmless": [], "named rightly": [], "ok with no fault": []}
    cases = ((m, s, f) for m, spoiled in MIXES.items() for s in spoiled for f in FAULTS)
    for mix, spoiled, fault in cases:
        for seed in range(arguments.seeds):
            name = f"imu+{'+'.join(mix)}, {spoiled}:{fault}, seed {seed}"
            if not all(word in name for word in arguments.words):
                continue
            found, without, is_harmless, is_right = judged(mix, spoiled, fault, seed)
            tally["harmless"].append(is_harmless)
            tally["ok with no fault" if fault == "none" else "named rightly"].append(is_right)
            misses = ["harm"] * (not is_harmless) + ["health"] * (not is_right)
            print(
                f"| {name} | {found.final:.3f} | {found.online:.3f} | {without:.3f} | {found.verdict} | "
                f"{', '.join(sorted(found.blamed))} | {', '.join(misses)} |",
                flush=True,
            )
    print(*(f"\n{what}: {sum(rows)} of {len(rows)}" for what, rows in tally.items()))


if __name__ == "__main__":
    main()
