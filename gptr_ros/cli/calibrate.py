"""`gptr calibrate`: a recording of a target in, a calibration out."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import gptr_ros
from gptr_ros.errors import EstimationError
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files import results
from gptr_ros.io.files.calibration_outputs import CAMCHAIN, write_calibration
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.pipeline.calibration import gather, solve_calibration
from gptr_ros.pipeline.recorded_topics import read_truth
from gptr_ros.report.accuracy import compare_trajectory

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    inputs: Sequence[Path]
    out: Path
    settings: Settings
    ground_truth: str | None = None
    report: bool = True


def calibrate(request: Request) -> dict[str, Any]:
    """A calibration that the recording does not fix gets its summary and report, but no calibration files."""
    began, out = time.perf_counter(), request.out
    with Recording(request.inputs) as recording:
        truth = read_truth(recording, request.ground_truth)
        evidence = gather(recording, request.settings)
    outcome = solve_calibration(evidence, request.settings)
    evidence.corners.clear()  # the batch has its own, and the covariances need the room
    batch, problem, fault = outcome.batch, outcome.solution.problem, outcome.fault()
    calibration = outcome.calibration(evidence.calibration)
    trajectory = outcome.trajectory(evidence.origin_ns)
    errors = {name: camera.errors(problem) for name, camera in batch.cameras.items()}
    results.prepare_folder(out)
    results.write_trajectory(out, trajectory, {})
    if not fault:
        biases = np.array([problem.value(bias) for bias in batch.imu[:2]])
        noise = evidence.densities(batch.inertial_densities, request.settings.imu)
        write_calibration(out, replace(calibration, imu=noise), evidence.rate, biases)

    summary: dict[str, Any] = {
        "status": f"failed: {fault}" if fault else "done",
        "version": gptr_ros.__version__,
    }
    summary |= {"inputs": list(map(str, request.inputs))} | outcome.summary(calibration, errors)
    summary |= {
        "timing": {"wall_s": time.perf_counter() - began},
        "settings": request.settings.model_dump(),
    }
    if comparison := compare_trajectory(trajectory, truth) if truth else None:
        summary["error"] = {"final": comparison.summary()}
    results.write_summary(out, summary)
    if request.report:
        from gptr_ros.report.calibration_report import write_report

        write_report(out / "report.html", summary, outcome, trajectory, errors, comparison)
    if fault:
        raise EstimationError(fault)
    _say(summary, out)
    return summary


def _say(summary: dict[str, Any], out: Path) -> None:
    for name, camera in summary["cameras"].items():
        turn, shift, offset = (
            summary["parameters"][f"{name}_{key}"]["sigma"].max()
            for key in ("turn", "shift", "time_offset")
        )
        log.info(
            "%s: (%.4f, %.4f, %.4f) m, (%.2f, %.2f, %.2f)°, %+.3f ms; σ %.2f mm, %.3f°, %.3f ms; "
            "%.3f px RMS, %d corners rejected.",
            *(
                name,
                *camera["xyz_rpy"],
                1e3 * camera["time_offset_s"],
                1e3 * shift,
                np.degrees(turn),
                1e3 * offset,
            ),
            *(camera["reprojection_rms_px"], camera["corners_rejected"]),
        )
    if "error" in summary:
        log.info(
            "Position RMSE: %.3f mm after alignment.",
            1e3 * summary["error"]["final"]["position_rmse_aligned_m"],
        )
    log.info("Wrote %s.", out / CAMCHAIN)
