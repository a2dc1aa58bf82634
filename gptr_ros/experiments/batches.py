"""The revised paper's batch estimation of fast motions, from ranges or from a LiDAR."""

import itertools
import logging
import time
from pathlib import Path
from typing import get_args

from gptr_ros.console import progress_bar
from gptr_ros.io.files import results
from gptr_ros.report import experiments
from gptr_ros.simulation import batches, room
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
    cases, scores = list(itertools.starmap(batches.Case, grid)), {}
    results.prepare_folder(out)
    with progress_bar("Solving", len(cases)) as show:
        for case in cases:
            began = time.perf_counter()
            scores[case] = position_rmse(case), time.perf_counter() - began
            show(len(scores))
    rows = [
        case._asdict() | {"position_rmse_m": rmse, "seconds": seconds}
        for case, (rmse, seconds) in scores.items()
    ]
    results.write_summary(out, {"experiment": experiment, "cases": rows})
    experiments.write_batch(out / "report.html", experiment, scores)
    for motion, group in itertools.product(("split", "non-split"), get_args(Group)):
        errors = [
            rmse
            for c, (rmse, _) in scores.items()
            if (c.motion, c.group, c.kinematics) == (motion, group, "exact")
        ]
        log.info(
            "%-9s motion, %-6s: RMSE from %.3f to %.3f m.", motion, group, min(errors), max(errors)
        )
    log.info("Wrote %s.", out / "report.html")
