"""report.html of a calibration."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gptr_ros.arrays import Floats
from gptr_ros.calibration.outcome import Outcome
from gptr_ros.geometry import rigid
from gptr_ros.io.files.settings import flatten
from gptr_ros.report import plots
from gptr_ros.report.accuracy import Comparison
from gptr_ros.report.page import Page, numbers
from gptr_ros.trajectory.trajectory import Trajectory


def write_report(
    path: Path,
    summary: Mapping[str, Any],
    outcome: Outcome,
    trajectory: Trajectory,
    errors: Mapping[str, Floats],
    comparison: Comparison | None,
) -> None:
    page = Page("Calibration from " + ", ".join(Path(name).name for name in summary["inputs"]))
    page.text(f"Outcome: {summary['status']}")
    rows = [
        (
            name,
            numbers(c["xyz_rpy"]),
            f"{1e3 * c['time_offset_s']:.3f}",
            f"{c['reprojection_rms_px']:.3f}",
            c["corners_used"],
            c["corners_rejected"],
        )
        for name, c in summary["cameras"].items()
    ]
    page.table(
        rows,
        (
            "camera",
            "x, y, z (m), roll, pitch, yaw (°) on the IMU",
            "offset (ms)",
            "RMS (px)",
            "corners",
            "rejected",
        ),
    )
    page.heading("Parameters")
    parameters = [
        (
            name,
            numbers(p["value"]) if p["calibrated"] else "not fixed by the recording",
            numbers(p["sigma"]),
            p["unit"],
        )
        for name, p in summary["parameters"].items()
    ]
    page.table(parameters, ("parameter", "value", "σ", "unit"))
    page.text(
        "Each σ holds if the model does. Errors in the lens model or the target's print come on top."
    )
    page.figure("Reprojection and coverage", _cameras(outcome, errors))
    page.figure("IMU residuals", _inertial(outcome))
    page.figure("The IMU's path before the target", _path(outcome, trajectory))
    if comparison:
        page.figure(
            "Error against the truth", plots.errors_over_time(comparison, trajectory.start_ns)
        )
    page.heading("Settings")
    page.table(flatten(summary["settings"]).items())
    page.write(path)


def _cameras(outcome: Outcome, errors: Mapping[str, Floats]) -> Figure:
    figure, axes = plots.grid(len(errors), 3, height=3.4)
    curve = outcome.solution.problem.curve
    for (scatter, coverage, history), (name, camera) in zip(
        axes, outcome.batch.cameras.items(), strict=True
    ):
        corners, model = camera.within((curve.start, curve.end)), camera.view.model
        seen = np.isfinite(errors[name][:, 0])
        error, reach = errors[name][seen], 6 * camera.sigma
        scatter.hist2d(*error.T, bins=80, range=[[-reach, reach]] * 2, cmin=1, norm="log")
        scatter.set(title=f"{name}: residual (px)", aspect="equal")
        counts = coverage.hist2d(
            *corners.pixels.T,
            bins=32,
            range=[[0, model.width], [0, model.height]],
            cmin=1,
            norm="log",
        )
        coverage.set(
            title=f"corners cover {np.mean(counts[0] > 0):.0%} of the image",
            aspect="equal",
            ylim=(model.height, 0),
        )
        frames, which = np.unique(np.round(corners.times[seen], 1), return_inverse=True)
        history.plot(
            frames,
            np.sqrt(np.bincount(which, (error**2).sum(axis=1)) / np.bincount(which)),
            linewidth=0.8,
        )
        history.set(title="RMS (px)", xlabel="time (s)", ylim=(0, None))
    return figure


def _inertial(outcome: Outcome) -> Figure:
    figure, ((gyro,), (accel,)) = plots.grid(2, 1, sharex=True)
    factor = outcome.batch.inertial()
    residuals = outcome.batch.inertial_residuals(outcome.solution.problem)
    for ax, name, part in (
        (gyro, "gyro", residuals[:, :3]),
        (accel, "accelerometer", residuals[:, 3:]),
    ):
        plots.lines(
            ax, factor.times, part, f"{name}, over its σ: RMS {np.sqrt(np.mean(part**2)):.2f}"
        )
    gyro.legend(ncols=3, loc="upper right")
    accel.set_xlabel("time (s)")
    return figure


def _path(outcome: Outcome, trajectory: Trajectory) -> Figure:
    figure, (axes,) = plots.grid(1, 2, height=4.5)
    seen = np.vstack([camera.corners.points[::7] for camera in outcome.batch.cameras.values()])
    target = rigid.apply(rigid.invert(outcome.batch.solved_T_target), np.unique(seen, axis=0))
    path = trajectory.knots.position
    for ax, up in zip(axes, (1, 2), strict=True):
        ax.plot(target[:, 0], target[:, up], "k.", markersize=3)
        ax.plot(path[:, 0], path[:, up], linewidth=0.7)
        ax.set(xlabel="x (m)", ylabel=f"{'xyz'[up]} (m)", aspect="equal")
    return figure
