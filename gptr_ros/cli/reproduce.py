"""`gptr reproduce`: hand each experiment what it needs."""

from collections.abc import Sequence
from pathlib import Path

from gptr_ros.cli.calibrate import Request, calibrate
from gptr_ros.errors import InputError
from gptr_ros.experiments import batches, calibration, kinematics, registration, two_lidars
from gptr_ros.io.files.settings import CALIBRATING, load_settings


def reproduce(
    experiment: str,
    out: Path,
    source: Path | None,
    files: Sequence[str],
    ground_truth: str | None,
    quick: bool,
    trials: int | None,
    seed: int = 0,
    assignments: Sequence[str] = (),
) -> None:
    given = load_settings(None, assignments)
    if experiment == "continuous-icp":
        registration.continuous_icp(source, out, quick, trials, seed, assignments)
    elif experiment == "two-lidars":
        two_lidars.two_lidars(out, quick, seed, assignments)
    elif experiment == "kinematics":
        kinematics.kinematics(out, quick, seed, given)
    elif experiment in ("range-batch", "lidar-batch"):
        batches.batch(experiment, out, quick, seed, given)
    elif source is None:
        raise InputError(
            f"Name a recording: gptr reproduce {experiment} INPUT. See docs/calibration.md."
        )
    elif seed:
        raise InputError(f"{experiment} reads a recording and draws nothing. Leave --seed out.")
    else:
        defaults = (
            CALIBRATING if experiment == "calibration" else ()
        )  # time-scale has its own knots
        settings = load_settings(None, [*assignments, *files], defaults)
        settings, truth = calibration.with_files_beside(source, settings, ground_truth)
        if experiment == "calibration":
            calibration.table_one(calibrate(Request([source], out, settings, truth)), out)
        else:
            calibration.time_scale(source, out, settings, truth, quick)
