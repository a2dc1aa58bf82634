"""report.html of a rig's calibration."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gptr_ros.calibration.rig.batch import RigBatch
from gptr_ros.report import plots
from gptr_ros.report.page import Page, numbers
from gptr_ros.trajectory.trajectory import Trajectory


def write_report(
    path: Path, summary: Mapping[str, Any], batch: RigBatch | None, trajectory: Trajectory
) -> None:
    page = Page(
        "Calibration of the rig in " + ", ".join(Path(name).name for name in summary["inputs"])
    )
    rows = [
        (
            name,
            label,
            numbers(np.atleast_1d(mount[key])),
            numbers(np.atleast_1d(mount[f"{key}_sigma"])),
        )
        for name, mount in summary["mounts"].items()
        for key, label in (
            ("xyz", "x, y, z (m)"),
            ("rpy_deg", "roll, pitch, yaw (°)"),
            ("time_offset_s", "offset (s)"),
        )
    ]
    page.table(rows, ("sensor", "on the IMU", "value", "σ"))
    for mount in summary["mounts"].values():
        for sentence in mount["unobservable"]:
            page.text(sentence)
    if anchors := summary.get("anchors", {}):
        page.heading("Anchors")
        page.text(f"Their frame is {summary['world']}.")
        page.table(
            ((name, numbers(a["xyz"]), numbers(a["xyz_sigma"])) for name, a in anchors.items()),
            ("id", "x, y, z (m)", "σ"),
        )
    if batch:
        page.figure("Residuals before and after", _residuals(batch, summary))
        page.text(
            "Both are against the final trajectory: with the given mount and clock, and with the calibrated ones."
        )
    page.figure("The path", _path(trajectory, anchors))
    page.write(path)


def _residuals(batch: RigBatch, summary: Mapping[str, Any]) -> Figure:
    parts = [part for part in batch.parts if "residual_sigmas" in summary["mounts"][part.name]]
    figure, axes = plots.grid(max(len(parts), 1), 1, sharex=True)
    for part, (ax,) in zip(parts, axes, strict=False):
        for label, as_given in ("before", True), ("after", False):
            times, residuals = batch.residuals(part, as_given)
            ax.semilogy(
                times, np.sqrt(np.mean(residuals**2, axis=1)), ".", markersize=2, label=label
            )
        ax.set(ylabel=f"{part.name} (σ)", ylim=(0.03, None))
        ax.legend(loc="upper right", markerscale=5)
    axes[-1, 0].set_xlabel("time (s)")
    return figure


def _path(trajectory: Trajectory, anchors: Mapping[str, Any]) -> Figure:
    figure, (axes,) = plots.grid(1, 2, height=4.5)
    for ax, up in zip(axes, (1, 2), strict=True):
        ax.plot(*trajectory.knots.position[:, [0, up]].T, linewidth=0.8)
        for name, anchor in anchors.items():
            place, sigma = anchor["xyz"][[0, up]], anchor["xyz_sigma"][[0, up]]
            ax.errorbar(*place, xerr=3 * sigma[0], yerr=3 * sigma[1], fmt="s", color="C2")
            ax.annotate(name, place, (4, 4), textcoords="offset points")
        ax.set(xlabel="x (m)", ylabel=f"{'xyz'[up]} (m)")
        ax.axis("equal")
    return figure
