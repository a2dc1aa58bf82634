"""`gptr reproduce`: hand each experiment what it needs."""

from collections.abc import Sequence
from pathlib import Path

from gptr_ros.cli.calibrate import Request, calibrate
from gptr_ros.errors import InputError
from gptr_ros.experiments import batches, calibration, registration, two_lidars
from gptr_ros.io.files.settings import CALIBRATING, load_settings


def reproduce(
    experiment: str,
    out: Path,
    source: Path | None,
    files: Sequence[str],
    ground_truth: str | None,
    quick: bool,
    trials: int | None,
) -> None:
    if experiment == "continuous-icp":
        registration.continuous_icp(source, out, quick, trials)
    elif experiment == "two-lidars":
        two_lidars.two_lidars(out, quick)
    elif experiment in ("range-batch", "lidar-batch"):
        batches.batch(experiment, out, quick)
    elif source is None:
        raise InputError(
            f"Name a recording: gptr reproduce {experiment} INPUT. See docs/calibration.md."
        )
    else:
        settings = load_settings(None, files, CALIBRATING)
        settings, truth = calibration.with_files_beside(source, settings, ground_truth)
        if experiment == "calibration":
            calibration.table_one(calibrate(Request([source], out, settings, truth)), out)
        else:
            calibration.time_scale(source, out, settings, truth, quick)
