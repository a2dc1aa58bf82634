"""Take out each of the LiDAR front end's mechanisms in turn, and show which rows move.

    python benchmarks/ablation.py [WORD...] [--jobs N]     the mechanisms whose names contain a word

Each is tried where it can act: on families of lidar_stress.py, and on rows of the scorecard.
"""

import argparse
import logging
from collections import Counter
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from lidar_stress import FAMILIES, faults, run_family
from scorecard import timed_or_crashed
from scorecard_cases import CASES

NOTABLE = 1.2  # times the error
FLOOR = 0.02  # metres, below which no change of error is notable


class Mechanism(NamedTuple):
    target: str
    """What is replaced, below gptr_ros.sensors.lidar."""
    without: Any
    where: tuple[str, ...]


def nothing(*_: Any, **__: Any) -> None:
    return None


MOVERS = "lorries-leave", "convoy", "operator", "lift"
MECHANISMS = {
    "degeneracy": Mechanism("degeneracy.Degeneracy.detect", nothing, ("narrow", "operator")),
    "the map follows a degenerate correction": Mechanism(
        "mapper.Mapper.follow_correction", nothing, ("narrow", *MOVERS, "livox/shack")
    ),
    "guard against movers": Mechanism("movers.MoverGuard.examine", nothing, ("rooms", *MOVERS)),
    "traffic at the start": Mechanism("start.initialization._Start.traffic", nothing, MOVERS),
    "search for the first speed": Mechanism(
        "start.first_shift.best_shift",
        lambda *_: np.zeros(3),
        ("narrow", "kitti", "kitti, third rate", "car, half rate", "convoy"),
    ),
    "wide search at the start": Mechanism(
        "start.initialization._Start._needs_no_search", lambda *_: True, ("harsh", "livox/campus")
    ),
    "confirmation of a start": Mechanism(
        "start.confirmation.Confirmation.begin", nothing, ("narrow", "harsh")
    ),
    "first guess by search": Mechanism("tracker._UNSURE", np.inf, ("dropouts", "harsh")),
    "test for look-alikes": Mechanism(
        "tracker.Tracker._is_look_alike", nothing, ("dropouts", "harsh")
    ),
    "σ for suspect travel": Mechanism(
        "drift.DriftModel.add_suspect", nothing, ("narrow", "dropouts", "harsh")
    ),
    "coasting": Mechanism("recovery.coasting", lambda *_: [], ("dropouts", "pairs")),
    "forgetting what is behind": Mechanism(
        "mapper.Mapper.forget_what_is_behind", nothing, ("ring",)
    ),
}


def measure(where: str, jobs: int) -> dict[str, float]:
    """A family's counts of faults, or a row's error and misses."""
    if where in FAMILIES:
        counts: Counter[str] = Counter()
        for run in run_family(where, jobs):
            counts.update(faults(where, run))
        return {fault: int(count) for fault, count in counts.items()}
    found = timed_or_crashed(where)[0]
    return {
        "RMSE": found.rmse,
        "online RMSE": found.online_rmse,
        "misses": len(found.faults(CASES[where])),
    }


def changes(before: dict[str, float], after: dict[str, float]) -> list[str]:
    def has_moved(key: str) -> bool:
        low, high = sorted([before[key], after[key]])
        return high > max(NOTABLE * low, FLOOR) if "RMSE" in key else high > low

    return [f"{key} {before[key]:.3g} → {after[key]:.3g}" for key in before if has_moved(key)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", metavar="WORD", default=[""])
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="processes at once")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    baseline = cache(measure)
    print("| Mechanism | What changes without it |\n|---|---|")
    for name, (target, without, places) in MECHANISMS.items():
        if not any(word in name for word in arguments.words):
            continue
        moved = []
        for where in places:
            before = baseline(where, arguments.jobs)
            with patch(f"gptr_ros.sensors.lidar.{target}", without):
                if found := changes(before, measure(where, arguments.jobs)):
                    moved.append(f"`{where}`: {', '.join(found)}")
        print(f"| {name} | {'; '.join(moved) or 'nothing'} |", flush=True)


if __name__ == "__main__":
    main()
