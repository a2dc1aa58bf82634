"""`gptr reproduce`: run an experiment's cases, and write their results."""

import itertools
import logging
import time
from pathlib import Path
from typing import get_args

from gptr_ros.cli.console import progress_bar
from gptr_ros.io import outputs
from gptr_ros.report.experiments import write_range_batch
from gptr_ros.simulation.range_batch import FREQUENCIES, SPACINGS, Case, position_rmse
from gptr_ros.trajectory.motion_model import Group, Kinematics

log = logging.getLogger(__name__)


def range_batch(out: Path, quick: bool) -> None:
    frequencies, spacings = (FREQUENCIES[::4], SPACINGS[1:2]) if quick else (FREQUENCIES, SPACINGS)
    grid = itertools.product(
        ("split", "non-split"),
        frequencies.tolist(),
        spacings,
        get_args(Group),
        get_args(Kinematics),
    )
    cases, results = list(itertools.starmap(Case, grid)), {}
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
    outputs.write_summary(out, {"experiment": "range-batch", "cases": rows})
    write_range_batch(out / "report.html", results)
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
