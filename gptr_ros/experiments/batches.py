"""The revised paper's batch estimation of fast motions, from ranges or from a LiDAR."""

import itertools
import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, get_args

from gptr_ros.arrays import Floats
from gptr_ros.console import progress_bar
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files import results
from gptr_ros.io.files.settings import given_keys
from gptr_ros.report import experiments
from gptr_ros.simulation import batches, room
from gptr_ros.trajectory.motion_model import Group, Kinematics

log = logging.getLogger(__name__)

MOTIONS = "split", "non-split"
_JERKS = "angular_jerk", "linear_jerk"


def models(settings: Settings, spacings: Sequence[float]) -> list[tuple[Any, ...]]:
    """Every knot spacing, group and kinematics. One that the settings give stands alone."""
    axes = {"knot_spacing": spacings, "group": get_args(Group), "kinematics": get_args(Kinematics)}
    given = settings.trajectory.model_dump(exclude_unset=True)
    return list(itertools.product(*([given[k]] if k in given else v for k, v in axes.items())))


def cases(
    settings: Settings, frequencies: Floats, spacings: Sequence[float], quick: bool, *others: str
) -> list[batches.Case]:
    """`others` are the further settings of the trajectory that the experiment reads."""
    known = [f"trajectory.{key}" for key in ("knot_spacing", "group", "kinematics", *others)]
    if unused := [key for key in given_keys(settings) if key not in known]:
        raise InputError(
            f"{unused[0]} has no part in this experiment. It takes {', '.join(known)}."
        )
    grid = itertools.product(
        MOTIONS,
        frequencies[:: 4 if quick else 1].tolist(),
        models(settings, spacings[1:2] if quick else spacings),
    )
    return [batches.Case(motion, frequency, *model) for motion, frequency, model in grid]


def batch(experiment: str, out: Path, quick: bool, seed: int, settings: Settings) -> None:
    runs: dict[str, Callable[..., float]] = {"cases": room.batch_rmse}
    grid: tuple[Floats, Sequence[float]] = room.BATCH_FREQUENCIES, room.BATCH_SPACINGS
    if experiment == "range-batch":
        grid, stated = (batches.FREQUENCIES, batches.SPACINGS), batches.STATED
        runs = {
            "cases": batches.range_rmse,
            "cases_at_stated_variances": partial(batches.range_rmse, noise=stated),
        }
    chosen = cases(settings, *grid, quick, *_JERKS)
    given = {key: getattr(settings.trajectory, key) for key in settings.trajectory.model_fields_set}
    jerks = {key: given[key] for key in _JERKS if key in given}
    scores: dict[str, dict[batches.Case, tuple[float, float]]] = {name: {} for name in runs}
    results.prepare_folder(out)
    with progress_bar("Solving", len(runs) * len(chosen)) as show:
        for done, (name, case) in enumerate(itertools.product(runs, chosen), 1):
            began = time.perf_counter()
            scores[name][case] = runs[name](case, seed, **jerks), time.perf_counter() - began
            show(done)
    summary: dict[str, Any] = {"experiment": experiment, "seed": seed, "settings": given}
    for name, own in scores.items():
        summary[name] = [
            case._asdict() | {"position_rmse_m": rmse, "seconds": seconds}
            for case, (rmse, seconds) in own.items()
        ]
        log.info("%s:", experiments.NOISES[experiment, name])
        for motion, group in dict.fromkeys((case.motion, case.group) for case in chosen):
            errors = [e for c, (e, _) in own.items() if (c.motion, c.group) == (motion, group)]
            span = min(errors), max(errors)
            log.info("  %-9s motion, %-6s: RMSE from %.3f to %.3f m.", motion, group, *span)
    results.write_summary(out, summary)
    experiments.write_batch(out / "report.html", experiment, scores)
    log.info("Wrote %s.", out / "report.html")
