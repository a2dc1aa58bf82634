"""The revised paper's Table III: two LiDARs in a room, coupled and alone."""

import itertools
import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from gptr_ros.console import quiet
from gptr_ros.errors import EstimationError
from gptr_ros.io.files import results
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.files.settings import load_settings
from gptr_ros.pipeline.journal import Journal
from gptr_ros.pipeline.run import run_recording
from gptr_ros.report import experiments
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.simulation import room
from gptr_ros.simulation.rigs import RigScenario
from gptr_ros.simulation.scenarios import EPOCH_NS
from gptr_ros.tables.point_files import write_ply
from gptr_ros.trajectory.motion_model import Group

log = logging.getLogger(__name__)


def two_lidars(out: Path, quick: bool, seed: int, assignments: Sequence[str]) -> None:
    """Table III, through the pipeline of `gptr run`. Uncoupled, each LiDAR is run alone."""
    given = load_settings(None, assignments).trajectory
    groups = [given.group] if "group" in given.model_fields_set else get_args(Group)
    results.prepare_folder(out)
    rows: list[dict[str, Any]] = []
    rates, slip = [0.95] if quick else list(room.TABLE_III), None
    for rate, one_sided in itertools.product(rates, (True,) if quick else (True, False)):
        rig = room.figure_of_eight(rate, one_sided, seed)
        with _recorded(rig) as folder:
            for group in groups:
                own = [f"trajectory.group={group}", *assignments]
                coupled, journal = _errors(rig, folder, own, [0, 1])
                alone = [_alone(rig, folder, own, i) for i in range(2)]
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
    results.write_summary(
        out,
        {"experiment": "two-lidars", "seed": seed, "settings": list(assignments), "cases": rows},
    )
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


def _alone(rig: RigScenario, folder: Path, assignments: Sequence[str], lidar: int) -> float | None:
    """None where it diverges, as a narrow view of a bare wall may."""
    try:
        return _errors(rig, folder, assignments, [lidar])[0][0]
    except EstimationError:
        return None


def _errors(
    rig: RigScenario, folder: Path, assignments: Sequence[str], used: list[int]
) -> tuple[list[float], Journal]:
    names, starts = [f"lidar_{i}" for i in used], rig.start_poses(0.1, 5)
    given = {
        "trajectory.knot_spacing": room.KNOT_SPACING,
        "lidar.map": folder / "room.ply",
        "lidar.topic": ",".join(names),
    }
    settings = load_settings(None, assignments, [f"{key}={value}" for key, value in given.items()])
    out = folder / "out"
    with quiet():
        result = run_recording([folder / "bag"], settings, initial_poses=[starts[i] for i in used])
        if result.failure:
            raise result.failure
        result.save(out, report=False)
    errors = []
    for i, name in zip(used, names, strict=True):
        found = read_poses(out / (f"trajectory_{name}.tum" if used[1:] else "trajectory.tum"))
        scored = found.rows(slice(round(100 * room.SCORED_FROM), None))
        comparison = compare_poses(scored, (rig.first, *rig.others)[i].truth)
        errors.append(comparison.rmse(aligned=False) if comparison else np.nan)
    return errors, result.journal
