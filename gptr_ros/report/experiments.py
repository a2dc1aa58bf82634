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
        "Section VI-B of the revised GPTR paper, on simulated ranges: four anchors, two tags, 20 Hz. "
        "The paper finds errors under 0.2 m for the group that suits the motion and past that for the other, "
        "and that approximate kinematics fall behind as the motion gets faster.",
    ),
    "lidar-batch": (
        "LiDAR batch estimation",
        "Section VI-C-1 of the revised GPTR paper, on six simulated beams at 300 Hz. "
        "The paper finds that the group which does not suit the motion diverges as it gets faster, "
        "and no clear difference between exact and approximate kinematics.",
    ),
}
NOISES = {
    ("range-batch", "cases"): "At σ = 0.05 m, as in the authors' published settings",
    (
        "range-batch",
        "cases_at_stated_variances",
    ): "At a variance of 0.05 m², as in the paper's text",
    (
        "lidar-batch",
        "cases",
    ): "With the one-sided noise and the room of the authors' published settings",
}
QUANTITIES = {  # a state's errors in their order, and then an IMU's residuals
    "attitude": "rad",
    "position": "m",
    "angular_velocity": "rad/s",
    "velocity": "m/s",
    "angular_acceleration": "rad/s²",
    "acceleration": "m/s²",
    "gyro": "rad/s",
    "accelerometer": "m/s²",
}


def pair(errors: Iterable[float | None]) -> str:
    return ", ".join("diverged" if error is None else f"{error:.4f}" for error in errors)


def write_two_lidars(path: Path, rows: Sequence[Mapping[str, Any]], slip: Sequence[Floats]) -> None:
    page = Page("Two LiDARs in a room")
    page.text(
        "Table III of the revised GPTR paper, simulated: position RMSE in metres, unaligned, from 4.9 s on. "
        "The noise of its authors' published settings is one-sided, which makes ranges 40 mm short on average. "
        "We estimate that offset, and the paper does not. Uncoupled, each LiDAR is run alone."
    )
    figure, (axes,) = grid(1, 2, height=3.6, sharey=True)
    for lidar, ax in enumerate(axes):
        for group, (name, colour) in _GROUPS.items():
            cases = [row for row in rows if (row["group"], row["noise"]) == (group, "one-sided")]
            if not cases:
                continue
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
    page.figure("Under one-sided noise", figure)
    page.figure(
        f"LiDAR 1's mount at Ω = {rows[0]['frequency']}, with the truth dotted",
        mount_over_time(*slip),
    )
    page.heading("Every case: LiDAR 0, LiDAR 1")
    cells = [
        [pair(cell) if key.endswith("_m") else cell for key, cell in row.items()] for row in rows
    ]
    page.table(cells, ("Ω", "noise", "group", "coupled", "uncoupled", "the paper"))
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


def write_batch(path: Path, experiment: str, runs: Mapping[str, Results]) -> None:
    title, introduction = _BATCHES[experiment]
    page = Page(title)
    page.text(introduction)
    for name, results in runs.items():
        errors = [rmse for rmse, _ in results.values()]
        page.heading(NOISES[experiment, name])
        page.text(
            f"The errors run from {min(errors):.3f} to {max(errors):.3f} m, and "
            f"{sum(error > 0.2 for error in errors)} of {len(errors)} cases pass 0.2 m."
        )
        _add_cases(page, results, "Ω (rad/s)")
    page.write(path)


def write_kinematics(path: Path, scores: Mapping[Case, Mapping[str, float]]) -> None:
    page = Page("Exact and approximate kinematics")
    page.text(
        "The revised GPTR paper's simulated motions, equations 53 and 54. The knots are the true states, so each RMS "
        "error between them is the model's own. The IMU is ideal, and sits 0.2 m from the body's origin. "
        "In rotation the two groups' lines coincide. A flat line is the precision of the truth."
    )
    for motion, spacing in dict.fromkeys((case.motion, case.knot_spacing) for case in scores):
        figure, axes = grid(2, 4, height=2.7, sharex=True)
        own = [case for case in scores if (case.motion, case.knot_spacing) == (motion, spacing)]
        for ax, (name, unit) in zip(axes.T.flat, QUANTITIES.items(), strict=True):
            _lines(ax, {case: scores[case][name] for case in own})
            ax.set_title(f"{name.replace('_', ' ')} ({unit})", fontsize=10)
        figure.supxlabel("Ω (rad/s)", fontsize=10)
        figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
        page.figure(f"The {motion} motion, with knots every {spacing} s", figure)
    page.heading("Every case")
    page.table(
        [(*case, *(f"{error:.1e}" for error in own.values())) for case, own in scores.items()],
        [name.replace("_", " ") for name in (*Case._fields, *QUANTITIES)],
    )
    page.write(path)


def _add_cases(page: Page, results: Results, speed: str) -> None:
    for motion in dict.fromkeys(case.motion for case in results):
        page.figure(
            f"Position RMSE on the {motion or 'recorded'} motion",
            _errors({c: r for c, r in results.items() if c.motion == motion}, speed),
        )
    if len({case.kinematics for case in results}) > 1:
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
        _lines(ax, {c: rmse for c, (rmse, _) in results.items() if c.knot_spacing == spacing})
        ax.set(title=f"knots every {spacing} s", xlabel=speed)
    axes[0].set_ylabel("RMSE (m)")
    axes[0].legend(fontsize=8)
    return figure


def _lines(ax: Any, errors: Mapping[Case, float]) -> None:
    """Over the frequency, one for each group and kinematics."""
    for group, kinematics in dict.fromkeys((case.group, case.kinematics) for case in errors):
        name, colour = _GROUPS[group]
        line = [(c.frequency, e) for c, e in errors.items() if c[3:] == (group, kinematics)]
        style, label = "o-" if kinematics == "exact" else "x--", f"{name}, {kinematics}"
        ax.plot(*np.transpose(line), style, color=colour, markersize=4, linewidth=1, label=label)
    ax.set_yscale("log")


def _time_ratios(results: Results) -> Figure:
    figure, (axes,) = grid(1, 2, height=2.6, sharey=True)
    for ax, (group, (name, colour)) in zip(axes, _GROUPS.items(), strict=True):
        exact = [case for case in results if (case.group, case.kinematics) == (group, "exact")]
        ratios = [
            results[case][1] / results[case._replace(kinematics="approximate")][1] for case in exact
        ]
        if ratios:
            ax.hist(ratios, bins=20, color=colour, alpha=0.7)
            ax.set(title=f"{name}: median {np.median(ratios):.2f}", xlabel="ratio")
    return figure
