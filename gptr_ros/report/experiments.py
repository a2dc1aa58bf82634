"""Reports of the papers' experiments."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gptr_ros.arrays import Floats
from gptr_ros.report.page import Page
from gptr_ros.report.plots import grid, mount_over_time
from gptr_ros.simulation.batches import Case

Results = Mapping[Case, tuple[float, float]]  # RMSE and seconds

_GROUPS = {"so3xr3": ("SO(3)×R³", "#2b6cb0"), "se3": ("SE(3)", "#d1495b")}


_BATCHES = {
    "range-batch": (
        "Range-only batch estimation",
        "Section VI-B of the revised GPTR paper, on simulated ranges: four anchors, two tags, 20 Hz, σ = 0.05 m. "
        "The paper finds 0.03 to 0.13 m for the group that suits the motion, errors past 0.2 m for the other, "
        "and that approximate kinematics fall behind as the motion gets faster.",
    ),
    "lidar-batch": (
        "LiDAR batch estimation",
        "Section VI-C-1 of the revised GPTR paper, on six simulated beams at 300 Hz with one-sided noise. "
        "The paper finds that the group which does not suit the motion diverges as it gets faster, "
        "and no clear difference between exact and approximate kinematics.",
    ),
}


def pair(errors: Iterable[float | None]) -> str:
    return ", ".join("diverged" if error is None else f"{error:.4f}" for error in errors)


def write_two_lidars(path: Path, rows: Sequence[Mapping[str, Any]], slip: Sequence[Floats]) -> None:
    page = Page("Two LiDARs in a room")
    page.text(
        "Table III of the revised GPTR paper, simulated: position RMSE in metres, unaligned, from 4.9 s on. "
        "The paper's noise is one-sided, which makes ranges 40 mm short on average. "
        "We estimate that offset, and the paper does not. Uncoupled, each LiDAR is run alone."
    )
    figure, (axes,) = grid(1, 2, height=3.6, sharey=True)
    for lidar, ax in enumerate(axes):
        for group, (name, colour) in _GROUPS.items():
            cases = [row for row in rows if (row["group"], row["noise"]) == (group, "one-sided")]
            for kind, style in ("paper", "s:"), ("uncoupled", "x--"), ("coupled", "o-"):
                line = [(row["frequency"], row[f"{kind}_m"][lidar] or np.nan) for row in cases]
                ax.plot(
                    *np.transpose(line),
                    style,
                    color=colour,
                    markersize=4,
                    linewidth=1,
                    label=f"{name}, {kind}",
                )
        ax.set(title=f"LiDAR {lidar}", xlabel="Ω (rad/s)", ylabel="RMSE (m)", yscale="log")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
    page.figure("Under the paper's noise", figure)
    page.figure(
        f"LiDAR 1's mount at Ω = {rows[0]['frequency']}, with the truth dotted",
        mount_over_time(*slip),
    )
    page.heading("Every case: LiDAR 0, LiDAR 1")
    cells = [
        [pair(cell) if key.endswith("_m") else cell for key, cell in row.items()] for row in rows
    ]
    page.table(cells, ("Ω", "noise", "group", "coupled", "uncoupled", "the paper, one-sided"))
    page.write(path)


def write_time_scale(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    page = Page("Faster and faster calibration")
    page.text(
        "Section VI-A of the revised GPTR paper: the recording is played λ times as fast, on coarse knots. "
        "The paper finds that approximate kinematics fall behind exact ones as λ grows, most of all on SE(3)."
    )
    results = {
        Case("", *(row[key] for key in ("time_scale", "knot_spacing", "group", "kinematics"))): (
            row["position_rmse_m"] or np.nan,
            row["seconds"],
        )
        for row in rows
    }
    _add_cases(page, results, "λ")
    page.write(path)


def write_batch(path: Path, experiment: str, results: Results) -> None:
    title, introduction = _BATCHES[experiment]
    page = Page(title)
    page.text(introduction)
    errors = [rmse for rmse, _ in results.values()]
    page.text(
        f"Here the errors run from {min(errors):.3f} to {max(errors):.3f} m, and "
        f"{sum(error > 0.2 for error in errors)} of {len(errors)} cases pass 0.2 m."
    )
    _add_cases(page, results, "Ω (rad/s)")
    page.write(path)


def _add_cases(page: Page, results: Results, speed: str) -> None:
    for motion in dict.fromkeys(case.motion for case in results):
        page.figure(
            f"Position RMSE on the {motion or 'recorded'} motion",
            _errors({c: r for c, r in results.items() if c.motion == motion}, speed),
        )
    page.figure("Solving time, exact over approximate", _time_ratios(results))
    page.heading("Every case")
    rows = [(*case, f"{rmse:.4f}", f"{seconds:.2f}") for case, (rmse, seconds) in results.items()]
    page.table(
        rows, ("motion", speed, "knot spacing (s)", "group", "kinematics", "RMSE (m)", "time (s)")
    )


def _errors(results: Results, speed: str) -> Figure:
    spacings = sorted({case.knot_spacing for case in results})
    figure, (axes,) = grid(1, len(spacings), height=3.6, sharey=True)
    for ax, spacing in zip(axes, spacings, strict=True):
        for group, (name, colour) in _GROUPS.items():
            for kinematics, style in ("exact", "o-"), ("approximate", "x--"):
                line = [
                    (c.frequency, rmse)
                    for c, (rmse, _) in results.items()
                    if c[2:] == (spacing, group, kinematics)
                ]
                ax.plot(
                    *np.transpose(line),
                    style,
                    color=colour,
                    markersize=4,
                    linewidth=1,
                    label=f"{name}, {kinematics}",
                )
        ax.set(title=f"knots every {spacing} s", xlabel=speed, yscale="log")
    axes[0].set_ylabel("RMSE (m)")
    axes[0].legend(fontsize=8)
    return figure


def _time_ratios(results: Results) -> Figure:
    figure, (axes,) = grid(1, 2, height=2.6, sharey=True)
    for ax, (group, (name, colour)) in zip(axes, _GROUPS.items(), strict=True):
        exact = [case for case in results if (case.group, case.kinematics) == (group, "exact")]
        ratios = [
            results[case][1] / results[case._replace(kinematics="approximate")][1] for case in exact
        ]
        ax.hist(ratios, bins=20, color=colour, alpha=0.7)
        ax.set(title=f"{name}: median {np.median(ratios):.2f}", xlabel="ratio")
    return figure
