"""`gptr reproduce`: run an experiment's cases, and write their results."""

import itertools
import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from gptr_ros.cli.console import progress_bar, quiet
from gptr_ros.cli.run import Request, run
from gptr_ros.errors import EstimationError
from gptr_ros.io import outputs
from gptr_ros.io.config import load_settings
from gptr_ros.io.point_files import write_ply
from gptr_ros.io.poses import read_poses
from gptr_ros.report import experiments
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.report.journal import Journal
from gptr_ros.simulation import batches, room
from gptr_ros.simulation.rigs import RigScenario
from gptr_ros.simulation.scenarios import EPOCH_NS
from gptr_ros.trajectory.motion_model import Group, Kinematics

log = logging.getLogger(__name__)

_BATCHES = {
    "range-batch": (batches.range_rmse, batches.FREQUENCIES, batches.SPACINGS),
    "lidar-batch": (room.batch_rmse, room.BATCH_FREQUENCIES, room.BATCH_SPACINGS),
}


def batch(experiment: str, out: Path, quick: bool) -> None:
    position_rmse, frequencies, spacings = _BATCHES[experiment]
    grid = itertools.product(
        ("split", "non-split"),
        frequencies[:: 4 if quick else 1].tolist(),
        spacings[1:2] if quick else spacings,
        get_args(Group),
        get_args(Kinematics),
    )
    cases, results = list(itertools.starmap(batches.Case, grid)), {}
    outputs.prepare_folder(out)
    with progress_bar("Solving", len(cases)) as show:
        for case in cases:
            began = time.perf_counter()
            results[case] = position_rmse(case), time.perf_counter() - began
            show(len(results))
    rows = [
        case._asdict() | {"position_rmse_m": rmse, "seconds": seconds}
        for case, (rmse, seconds) in results.items()
    ]
    outputs.write_summary(out, {"experiment": experiment, "cases": rows})
    experiments.write_batch(out / "report.html", experiment, results)
    for motion, group in itertools.product(("split", "non-split"), get_args(Group)):
        errors = [
            rmse
            for c, (rmse, _) in results.items()
            if (c.motion, c.group, c.kinematics) == (motion, group, "exact")
        ]
        log.info(
            "%-9s motion, %-6s: RMSE from %.3f to %.3f m.", motion, group, min(errors), max(errors)
        )
    log.info("Wrote %s.", out / "report.html")


def two_lidars(out: Path, quick: bool) -> None:
    """Table III, through `gptr run` itself. Uncoupled, each LiDAR is run alone."""
    outputs.prepare_folder(out)
    rows: list[dict[str, Any]] = []
    rates, slip = [0.95] if quick else list(room.TABLE_III), None
    for rate, one_sided in itertools.product(rates, (True,) if quick else (True, False)):
        rig = room.figure_of_eight(rate, one_sided)
        with _recorded(rig) as folder:
            for group in get_args(Group):
                coupled, journal = _errors(rig, folder, group, [0, 1])
                alone = [_alone(rig, folder, group, i) for i in range(2)]
                paper = room.TABLE_III[rate][:2] if group == "se3" else room.TABLE_III[rate][2:]
                noise = "one-sided" if one_sided else "unbiased"
                rows.append(
                    {
                        "frequency": rate,
                        "noise": noise,
                        "group": group,
                        "coupled_m": coupled,
                        "uncoupled_m": alone,
                        "paper_m": paper,
                    }
                )
                shown = experiments.pair(coupled), experiments.pair(alone)
                log.info("Ω %.2f, %-9s %-6s: coupled %s; alone %s.", rate, noise, group, *shown)
                if slip is None:
                    times_ns, *history = journal.mount("lidar_1")
                    seconds = (times_ns - EPOCH_NS) / 1e9
                    slip = seconds, *history, rig.mount(seconds - 1e-4)
    outputs.write_summary(out, {"experiment": "two-lidars", "cases": rows})
    assert slip
    experiments.write_two_lidars(out / "report.html", rows, slip)
    log.info("Wrote %s.", out / "report.html")


@contextmanager
def _recorded(rig: RigScenario) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        rig.write(Path(scratch, "bag"))
        survey = unstructured_to_structured(rig.first.survey(), names=list("xyz"))
        write_ply(Path(scratch, "room.ply"), survey.dtype, len(survey), [survey])
        yield Path(scratch)


def _alone(rig: RigScenario, folder: Path, group: str, lidar: int) -> float | None:
    """None where it diverges, as a narrow view of a bare wall may."""
    try:
        return _errors(rig, folder, group, [lidar])[0][0]
    except EstimationError:
        return None


def _errors(
    rig: RigScenario, folder: Path, group: str, used: list[int]
) -> tuple[list[float], Journal]:
    names, starts = [f"lidar_{i}" for i in used], rig.start_poses(0.1, 5)
    given = {
        "trajectory.group": group,
        "trajectory.knot_spacing": room.KNOT_SPACING,
        "lidar.map": folder / "room.ply",
        "lidar.topic": ",".join(names),
    }
    settings, out = (
        load_settings(None, [f"{key}={value}" for key, value in given.items()]),
        folder / "out",
    )
    with quiet():
        journal = run(
            Request(
                [folder / "bag"],
                out,
                settings,
                initial_poses=[starts[i] for i in used],
                report=False,
            )
        )
    errors = []
    for i, name in zip(used, names, strict=True):
        found = read_poses(out / (f"trajectory_{name}.tum" if used[1:] else "trajectory.tum"))
        scored = found.rows(slice(round(100 * room.SCORED_FROM), None))
        comparison = compare_poses(scored, (rig.first, *rig.others)[i].truth)
        errors.append(comparison.rmse(aligned=False) if comparison else np.nan)
    return errors, journal
