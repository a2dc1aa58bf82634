"""The reports of `gptr register`, and of the continuous-ICP paper's experiments."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.report.page import Page
from gptr_ros.report.plots import grid, lines

Trials = Mapping[
    str, Mapping[float, Floats]
]  # by method and then by level: each trial's degrees and metres


def write_registration(
    path: Path, summary: Mapping[str, Any], clouds: Sequence[Floats], seconds: Floats, poses: Floats
) -> None:
    page = Page("Registration of " + " to ".join(Path(name).name for name in summary["inputs"]))
    page.table(
        (key.replace("_", " "), f"{summary[key]:.5g}")
        for key in (
            "points",
            "matches",
            "iterations",
            "overlap",
            "median_residual_m",
            "median_sigma_m",
            "largest_sigma_m",
        )
    )
    figure, (axes,) = grid(1, 2, height=5, sharex=True, sharey=True)
    for ax, points, title in zip(axes, clouds, ("before", "after"), strict=False):
        for cloud, colour in (clouds[2], "grey"), (points, "#d1495b"):
            ax.plot(*cloud[:: len(cloud) // 40_000 + 1, :2].T, ",", color=colour, alpha=0.6)
        ax.set(title=title, aspect="equal", xlabel="x (m)", ylabel="y (m)")
    page.figure("The moving cloud on the stationary one, which is grey", figure)
    figure, ((shift, turn),) = grid(1, 2, height=3)
    lines(shift, seconds, poses[:, :3, 3], "shift (m)")
    lines(turn, seconds, np.degrees(rigid.vector_from_rotation(poses[:, :3, :3])), "turn (°)")
    shift.legend(ncols=3)
    figure.supxlabel("time (s)", fontsize=10)
    page.figure("Motion", figure)
    page.write(path)


def write_experiments(
    path: Path,
    source: str,
    figures: Mapping[str, tuple[str, Trials]],
    slam: Sequence[Mapping[str, Any]],
    maps: Sequence[Floats],
) -> None:
    page = Page("Continuous ICP")
    page.text(
        f"Section V of Alismail, Baker and Browning (ICRA 2014), on {source}, "
        "bent by simulated motions through six poses. Marks are medians, and bars reach the quartiles."
    )
    for title, (level, trials) in figures.items():
        page.figure(title, _errors(trials, level))
    figure, (axes,) = grid(1, len(maps), height=3.4, sharex=True, sharey=True)
    for ax, row, points in zip(axes, slam, maps, strict=True):
        ax.plot(*points[:, :2].T, ",", color="k", alpha=0.25)
        ax.set(title=row["method"], aspect="equal", xlabel="x (m)")
        ax.grid(False)
    page.figure("The simulated building's map, in a slice at the LiDAR's height", figure)
    rows = [
        (row["method"], f"{row['position_rmse_m']:.4f}", f"{row['real_time_factor']:.1f}")
        for row in slam
    ]
    page.table(rows, ("method", "position RMSE, aligned (m)", "times real time"))
    page.write(path)


def _errors(trials: Trials, level: str) -> Figure:
    figure, (axes,) = grid(1, 2, height=3.2)
    for method, by_level in trials.items():
        low, middle, high = np.percentile(list(by_level.values()), [25, 50, 75], axis=1) * [1, 1e3]
        for i, (ax, label) in enumerate(
            zip(axes, ("rotation RMSE (°)", "translation RMSE (mm)"), strict=True)
        ):
            bars = [middle[:, i] - low[:, i], high[:, i] - middle[:, i]]
            ax.errorbar(
                list(by_level),
                middle[:, i],
                bars,
                fmt="o-",
                markersize=4,
                linewidth=1,
                capsize=2,
                label=method,
            )
            ax.set(xlabel=level, ylabel=label, yscale="log", xticks=list(by_level))
    axes[0].legend(fontsize=8)
    return figure
