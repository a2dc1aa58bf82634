"""`gptr run` on a file of poses or positions: one batch fit, in place of the sliding window."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np

import gptr_ros
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files import results
from gptr_ros.io.files.poses import read_poses, read_track
from gptr_ros.io.files.settings import given_keys
from gptr_ros.pipeline.summary import extent
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)

_MODEL = "group", "kinematics", "knot_spacing", "linear_jerk", "angular_jerk"


def fit(path: Path, out: Path, settings: Settings, ground_truth: str | None, report: bool) -> None:
    """Of the trajectory's settings only those that were given count. The data chooses the others."""
    began = time.perf_counter()
    times_ns, positions, quats = read_track(path)
    truth = read_poses(Path(ground_truth)) if ground_truth else None
    model = {key: getattr(settings.trajectory, key) for key in settings.trajectory.model_fields_set}
    sigma = model.pop("fit_sigma", None) or None
    if unused := [key for key in given_keys(settings) if not key.startswith("trajectory.")]:
        log.warning("A fit takes only the trajectory's settings. Left out %s.", ", ".join(unused))
    try:
        trajectory = Trajectory.fit(times_ns, positions, quats, sigma=sigma, **model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    assert trajectory.sigma and trajectory.outliers is not None
    chosen = {
        "rows": len(times_ns),
        "outliers": int(trajectory.outliers.sum()),
        "sigma_m": trajectory.sigma[0],
        "sigma_rad": None if quats is None else trajectory.sigma[1],
        **{key: getattr(trajectory, key) for key in _MODEL},
    }
    results.prepare_folder(out)
    results.write_trajectory(out, trajectory, {})
    span, wall = extent(trajectory), time.perf_counter() - began
    summary: dict[str, Any] = {
        "status": "done",
        "version": gptr_ros.__version__,
        "inputs": [str(path)],
        "trajectory": span,
        "fit": chosen,
        "timing": {"wall_s": wall, "real_time_factor": span["duration_s"] / wall},
    }
    log.info(
        "Fitted %d %s over %.1f s, less %d outliers: σ is %.2g m%s, with knots every %g s.",
        *(len(times_ns), "positions" if quats is None else "poses", span["duration_s"]),
        *(chosen["outliers"], chosen["sigma_m"]),
        "" if quats is None else f" and {np.degrees(trajectory.sigma[1]):.2g}°",
        trajectory.knot_spacing,
    )
    if comparison := truth and compare_trajectory(trajectory, truth):
        summary["error"] = {"final": comparison.summary()}
        log.info(
            "Position RMSE: %.4f m after alignment, %.4f m without.",
            *map(comparison.rmse, (True, False)),
        )
    elif truth:
        log.warning("The ground truth does not cover the poses' times. Is it on the same clock?")
    results.write_summary(out, summary)
    if report:
        from gptr_ros.report.fit_report import write_fit_report

        write_fit_report(out / "report.html", summary, trajectory, times_ns, positions, comparison)
    log.info("Wrote %s.", out / "report.html" if report else out)
