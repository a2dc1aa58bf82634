"""`gptr reproduce calibration` and `time-scale`, on a recording that the user names."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.console import progress_bar
from gptr_ros.errors import EstimationError, InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.experiments.batches import models
from gptr_ros.geometry import rigid
from gptr_ros.io.files import results
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.pipeline.calibration import gather, solve_calibration
from gptr_ros.pipeline.recorded_topics import read_truth
from gptr_ros.report import experiments
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.trajectory.motion_model import Jerk, as_jerk

log = logging.getLogger(__name__)

TABLE_I = {  # the first GPTR paper's mounts for TUM-VI's calib-imu1: R's rows, then p
    "cam0": [
        [-0.999527, 0.00749704, -0.0298349],
        [0.0295557, -0.0349417, -0.998952],
        [-0.00853167, -0.999361, 0.0347036],
        [0.04542, -0.07189, -0.04637],
    ],
    "cam1": [
        [-0.999522, 0.00808536, -0.0298476],
        [0.0299496, 0.012804, -0.999469],
        [-0.0076989, -0.999885, -0.01304],
        [-0.05553, -0.07044, -0.04913],
    ],
}


def with_files_beside(
    recording: Path, settings: Settings, truth: str | None
) -> tuple[Settings, str | None]:
    """What is not given is looked for in the recording's folder, and beside it."""
    folders = recording, recording.parent

    def found(*patterns: str) -> str:
        return next(
            (
                str(path)
                for pattern in patterns
                for folder in folders
                for path in sorted(folder.glob(pattern))
            ),
            "",
        )

    settings = settings.changed(
        "rig", calibration=settings.rig.calibration or found("*calib*.json", "camchain*.yaml")
    )
    if not (settings.camera.landmarks or settings.camera.target):
        settings = settings.changed(
            "camera", landmarks=found("landmarks.csv"), target=found("april*.json", "april*.yaml")
        )
    return settings, truth or found("mav0/mocap0/data.csv") or None


def table_one(summary: dict[str, Any], out: Path) -> None:
    """Add to a calibration's summary how far its mounts are from the paper's."""
    differences = {}
    for name, camera in summary["cameras"].items():
        if name in TABLE_I:
            theirs, ours = np.array(TABLE_I[name]), camera["T_imu_cam"]
            turn = np.degrees(
                np.linalg.norm(rigid.vector_from_rotation(ours[:3, :3] @ theirs[:3].T))
            )
            differences[name] = {
                "mm": 1e3 * np.linalg.norm(ours[:3, 3] - theirs[3]),
                "degrees": turn,
            }
            log.info(
                "%s is %.2f mm and %.3f° from Table I, which is for TUM-VI's rig.",
                name,
                *differences[name].values(),
            )
    results.write_summary(
        out, summary | {"experiment": "calibration", "against_table_i": differences}
    )


def _scaled(jerk: Jerk, gain: float) -> Jerk:
    """Nine entries are a covariance."""
    return as_jerk(np.multiply(jerk, gain**2 if np.size(jerk) == 9 else gain))


def time_scale(
    source: Path, out: Path, given: Settings, ground_truth: str | None, quick: bool
) -> None:
    """Playing the data λ times as fast is the same as knots λ times as far apart, under 1/λ^2.5 of the jerk."""
    with Recording([source]) as recording:
        if (truth := read_truth(recording, ground_truth)) is None:
            raise InputError("This experiment measures errors, so it needs --ground-truth.")
        evidence = gather(recording, given)
    results.prepare_folder(out)
    scales, spacings = ((1.0, 2.0), (0.1,)) if quick else ((1.0, 1.5, 2.0, 2.5, 3.0), (0.1, 0.2))
    cases = [(scale, *model) for scale in scales for model in models(given, spacings)]
    rows: list[dict[str, Any]] = []
    with progress_bar("Solving", len(cases)) as show:
        for scale, spacing, group, kinematics in cases:
            began, usual = time.perf_counter(), given.trajectory
            jerks = {
                key: _scaled(getattr(usual, key), scale**-2.5)
                for key in ("angular_jerk", "linear_jerk")
            }
            settings = given.changed(
                "trajectory",
                knot_spacing=scale * spacing,
                group=group,
                kinematics=kinematics,
                **jerks,
            )
            try:
                comparison = compare_trajectory(
                    solve_calibration(evidence, settings).trajectory(evidence.origin_ns), truth
                )
            except EstimationError:
                comparison = None
            rmse = comparison.rmse(aligned=True) if comparison else None
            rows.append(
                {
                    "time_scale": scale,
                    "knot_spacing": spacing,
                    "group": group,
                    "kinematics": kinematics,
                    "position_rmse_m": rmse,
                    "seconds": time.perf_counter() - began,
                }
            )
            show(len(rows))
    results.write_summary(out, {"experiment": "time-scale", "cases": rows})
    experiments.write_time_scale(out / "report.html", rows)
    log.info("Wrote %s.", out / "report.html")
