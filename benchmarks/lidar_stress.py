"""Seeded families of short, hard LiDAR runs: how many go wrong, and whether the health says so.

    python benchmarks/lidar_stress.py [WORD...] [--jobs N] [--rows]

WORD picks the runs whose names contain it, such as `rooms` or "harsh 07". Inputs are kept in
out/scorecard/lidar_stress: delete them after changing a run in lidar_stress_runs.py.

The RMSE is after alignment. All other errors are against the first pose, as an odometry's σ is.
"""

import argparse
import json
import logging
import math
import multiprocessing
import os
import time
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from lidar_stress_runs import FAMILIES, Lidar, Run, Span
from scorecard_cases import KEPT

import gptr_ros
from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.poses import Poses
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.simulation.instruments import ImuModel
from gptr_ros.simulation.scenarios import sample_truth, to_ns

ASTRAY = 1.0  # metres
GOOD = 0.05  # metres, within which a run should not be called failed
WRONG = 0.1  # metres at the end of a dropout's run, beyond which it should be
SMALL_ROOM_TARGET = 0.03  # metres
MOVER_WORDS = "moving", "mover"
_COVER_RANGE = 0.05  # metres
_SHORTFALL = 1.0  # seconds of a run that its trajectory may lack
_LIDAR_NAMES = "front", "rear"
_RUNS = {name: make for family in FAMILIES.values() for name, make in family.items()}

Arrays = dict[str, np.ndarray]


class Outcome(NamedTuple):
    """A run that gave no trajectory has infinite errors."""

    name: str
    about: str
    verdict: str
    """The health's, or `refused` or `crashed`."""
    cause: str
    """Of the first span that is not ok, or of the exception."""
    rmse: float = math.inf
    final: float = math.inf
    worst: float = math.inf
    beyond_3_sigma: float = math.nan
    silently_wrong: float = 0.0
    """The share of the time that is called ok, and is over 1 m and 3σ off."""
    blames_movers: bool = False
    is_cut_short: bool = False
    """Whether the trajectory lacks part of the run, which its errors then say nothing about."""
    seconds: float = 0.0
    """Of processor time, for the estimation and its scoring."""


def _is_during(time_s: float, span: Span) -> bool:
    return span[0] <= time_s < span[1]


def _scans(run: Run, lidar: Lidar, rng: np.random.Generator) -> Arrays:
    model = lidar.model
    mount = rigid.transform_from_xyz_rpy(lidar.mount)
    motion = run.motion.mounted(mount[:3, :3], mount[:3, 3])
    starts = np.arange(round(run.duration / model.period)) * model.period
    starts = np.array([start for start in starts if not _is_during(start, lidar.silent)])
    clouds = []
    for start in starts:
        sweep = model.sweep(start, motion, run.scene, rng)
        points = sweep.points
        if _is_during(start, lidar.covered):
            points = _COVER_RANGE * points / np.linalg.norm(points, axis=1, keepdims=True)
        clouds.append(points)
    return {"starts": starts, "offsets": sweep.offsets, "points": np.array(clouds, np.float32)}


def _simulate(run: Run) -> Arrays:
    rng = np.random.default_rng([run.seed, 1])
    truth = sample_truth(run.motion, run.duration)
    arrays = {
        "truth_ns": truth.times_ns,
        "truth_positions": truth.positions,
        "truth_quats": truth.quats_xyzw,
    }
    if run.has_imu:
        times, gyro, accel = ImuModel().record(run.duration, run.motion, rng)
        arrays |= {"imu_times": times, "gyro": gyro, "accel": accel}
    settings = {}
    for name, lidar in zip(_LIDAR_NAMES, run.lidars, strict=False):
        key = f"lidars.{name}.mount" if settings else "lidar.mount"
        settings[key] = list(lidar.mount)
        arrays |= {f"{name}_{part}": array for part, array in _scans(run, lidar, rng).items()}
    about = ", ".join(filter(None, ["IMU" if run.has_imu else "no IMU", run.about]))
    return arrays | {"settings": np.array(json.dumps(settings)), "about": np.array(about)}


def _kept_path(name: str) -> Path:
    return KEPT / "lidar_stress" / f"{name}.npz"


def inputs(name: str) -> Arrays:
    """A run's measurements, truth and settings, which are simulated only the first time."""
    path = _kept_path(name)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(unfinished, **_simulate(_RUNS[name]()))
        unfinished.replace(path)
    with np.load(path) as file:
        return dict(file)


def _scan_order(arrays: Arrays) -> list[tuple[float, str, int]]:
    """Each scan's start, LiDAR and index. The LiDAR that is added first is the first, even if it is late."""
    scans = [
        (float(start), name, index)
        for name in _LIDAR_NAMES
        for index, start in enumerate(arrays.get(f"{name}_starts", ()))
    ]
    return [scans[0], *sorted(scans[1:])]


def estimate(arrays: Arrays) -> gptr_ros.Result:
    pipeline = gptr_ros.Pipeline(settings=json.loads(str(arrays["settings"])))
    imu_times = arrays.get("imu_times", np.zeros(0))
    samples_added = 0
    for start, name, index in _scan_order(arrays):
        times = start + arrays[f"{name}_offsets"]
        samples_due = int(imu_times.searchsorted(times[-1]))
        if samples_due > samples_added:
            rows = slice(samples_added, samples_due)
            pipeline.add_imu(to_ns(imu_times[rows]), arrays["gyro"][rows], arrays["accel"][rows])
            samples_added = samples_due
        pipeline.add_scan(to_ns(times), arrays[f"{name}_points"][index], name=name)
    return pipeline.finish()


def _errors_from_the_start(states: gptr_ros.States, truth: Poses, rows: np.ndarray) -> Floats:
    """Along the estimate's axes."""
    turn = states.rotation[0] @ rigid.rotation_from_quat(truth.quats_xyzw[rows[0]]).T
    true_moves = truth.positions[rows] - truth.positions[rows[0]]
    return states.position - states.position[0] - true_moves @ turn.T


def _scored(name: str, arrays: Arrays, result: gptr_ros.Result) -> Outcome:
    truth = Poses(arrays["truth_ns"], arrays["truth_positions"], arrays["truth_quats"])
    trajectory = result.trajectory
    spans = result.health["spans"]
    outcome = Outcome(
        name,
        str(arrays["about"]),
        result.health["verdict"],
        cause=spans[0]["cause"] if spans else "",
        blames_movers=any(word in span["cause"] for span in spans for word in MOVER_WORDS),
    )
    comparison = compare_trajectory(trajectory, truth)
    if comparison is None:
        return outcome
    times_ns = comparison.times_ns
    rows = truth.times_ns.searchsorted(times_ns)
    errors = _errors_from_the_start(trajectory.states(times_ns), truth, rows)
    distances = np.nan_to_num(np.linalg.norm(errors, axis=1), nan=np.inf)
    sigmas = np.sqrt(np.diagonal(trajectory.covariances(times_ns), axis1=1, axis2=2)[:, 3:6])
    is_beyond = (np.abs(errors) > 3 * sigmas).any(axis=1)
    seconds = (times_ns - trajectory.start_ns) / NS_PER_S
    is_ok = np.ones(len(seconds), bool)
    for span in spans:
        is_ok &= (seconds < span["start_s"]) | (seconds > span["end_s"])
    return outcome._replace(
        rmse=comparison.rmse(aligned=True),
        final=float(distances[-1]),
        worst=float(distances.max()),
        beyond_3_sigma=float(is_beyond.mean()),
        silently_wrong=float(np.mean(is_ok & is_beyond & (distances > ASTRAY))),
        is_cut_short=bool(np.ptp(truth.times_ns) - np.ptp(times_ns) > _SHORTFALL * NS_PER_S),
    )


def run_one(name: str) -> Outcome:
    """A crash is an outcome, and its traceback goes to the standard error."""
    arrays = inputs(name)
    about = str(arrays["about"])
    began = time.process_time()
    try:
        outcome = _scored(name, arrays, estimate(arrays))
    except gptr_ros.GptrError as error:
        verdict = "refused" if isinstance(error, gptr_ros.InputError) else "failed"
        outcome = Outcome(name, about, verdict, str(error))
    except Exception as error:
        traceback.print_exc()
        outcome = Outcome(name, about, "crashed", f"{type(error).__name__}: {error}")
    return outcome._replace(seconds=time.process_time() - began)


def _outcomes(names: Sequence[str], jobs: int) -> Iterator[Outcome]:
    if jobs == 1:
        yield from map(run_one, names)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
        yield from pool.map(run_one, names)


def run_family(name: str, jobs: int = 1) -> list[Outcome]:
    """Workers are forked at each call, so they have whatever the caller has patched."""
    return list(_outcomes(list(FAMILIES[name]), jobs))


def faults(family: str, run: Outcome) -> dict[str, bool]:
    """What a family counts, and whether this run counts for it."""
    is_failed = run.verdict == "failed"
    is_astray = run.final > ASTRAY
    is_overconfident = run.beyond_3_sigma > 0.05
    own = {
        "rooms": {
            "over 3 cm": max(run.rmse, run.final) > SMALL_ROOM_TARGET,
            "blames movers": run.blames_movers,
        },
        "narrow": {"astray": is_astray, "blames movers": run.blames_movers},
        "dropouts": {
            "failed": is_failed,
            "failed within 5 cm": is_failed and run.final <= GOOD and not run.is_cut_short,
            "wrong, not failed": run.final > WRONG and not is_failed,
        },
        "harsh": {"astray": is_astray, "failed": is_failed},
        "pairs": {"over 5 cm": run.final > GOOD, "failed": is_failed},
    }
    return own[family] | {
        "ok while wrong": run.silently_wrong > 0,
        "σ too small": is_overconfident and not is_failed,
        "cut short": run.is_cut_short,
        "refused": run.verdict == "refused",
        "crashed": run.verdict == "crashed",
    }


def summary(name: str, results: Sequence[Outcome]) -> dict[str, float]:
    """How many of a family's runs show each fault, then its errors (m) and processor time."""
    figures: dict[str, float] = {"runs": len(results)}
    for run in results:
        for fault, holds in faults(name, run).items():
            figures[fault] = figures.get(fault, 0) + int(holds)
    return figures | {
        "median RMSE": float(np.median([run.rmse for run in results])),
        "worst RMSE": max(run.rmse for run in results),
        "worst final": max(run.final for run in results),
        "seconds": sum(run.seconds for run in results),
    }


def _row(family: str, run: Outcome) -> str:
    shown = "; ".join(fault for fault, holds in faults(family, run).items() if holds)
    cause = run.cause.partition("\n")[0]
    return (
        f"| {run.name} | {run.about} | {run.rmse:.3f} | {run.final:.3f} | "
        f"{run.beyond_3_sigma:.0%} | {run.verdict} | {run.seconds:.1f} | {shown} | {cause} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", metavar="WORD", default=[""])
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="processes at once")
    parser.add_argument("--rows", action="store_true", help="print a line for each run")
    arguments = parser.parse_args()
    chosen = [name for name in _RUNS if any(word in name for word in arguments.words)]
    if not chosen:
        parser.error(f"no run's name has such a word. The families are {', '.join(FAMILIES)}.")
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1.")
    logging.disable(logging.WARNING)
    if arguments.rows:
        print(
            "| Run | About | RMSE (m) | Final (m) | Beyond 3σ | Verdict | Seconds | Faults | First cause |"
        )
        print("|---|---|---|---|---|---|---|---|---|")
    results: dict[str, list[Outcome]] = {}
    for run in _outcomes(chosen, arguments.jobs):
        family = run.name.split()[0]
        results.setdefault(family, []).append(run)
        if arguments.rows:
            print(_row(family, run), flush=True)
    if arguments.rows:
        print()
    for family, runs in results.items():
        figures = (f"{key}: {value:.3g}" for key, value in summary(family, runs).items())
        print(f"{family:9}", " | ".join(figures))


if __name__ == "__main__":
    main()
