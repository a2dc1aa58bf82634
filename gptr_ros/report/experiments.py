"""Reports of the papers' experiments."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gptr_ros.report.page import Page
from gptr_ros.report.plots import grid
from gptr_ros.simulation.range_batch import Case

Results = Mapping[Case, tuple[float, float]]  # RMSE and seconds

_GROUPS = {"so3xr3": ("SO(3)×R³", "#2b6cb0"), "se3": ("SE(3)", "#d1495b")}


def write_range_batch(path: Path, results: Results) -> None:
    page = Page("Range-only batch estimation")
    page.text(
        "Section VI-B of the revised GPTR paper, on simulated ranges: four anchors, two tags, 20 Hz, σ = 0.05 m. "
        "The paper finds 0.03 to 0.13 m for the group that suits the motion, errors past 0.2 m for the other, "
        "and that approximate kinematics fall behind as the motion gets faster."
    )
    errors = [rmse for rmse, _ in results.values()]
    page.text(
        f"Here the errors run from {min(errors):.3f} to {max(errors):.3f} m, and "
        f"{sum(error > 0.2 for error in errors)} of {len(errors)} cases pass 0.2 m."
    )
    for motion in dict.fromkeys(case.motion for case in results):
        page.figure(
            f"Position RMSE on the {motion} motion",
            _errors({c: r for c, r in results.items() if c.motion == motion}),
        )
    page.figure("Solving time, exact over approximate", _time_ratios(results))
    page.heading("Every case")
    rows = [(*case, f"{rmse:.4f}", f"{seconds:.2f}") for case, (rmse, seconds) in results.items()]
    page.table(
        rows, ("motion", "Ω", "knot spacing (s)", "group", "kinematics", "RMSE (m)", "time (s)")
    )
    page.write(path)


def _errors(results: Results) -> Figure:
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
        ax.axhline(0.2, color="grey", linewidth=0.8)
        ax.set(title=f"knots every {spacing} s", xlabel="Ω (rad/s)", yscale="log")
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
