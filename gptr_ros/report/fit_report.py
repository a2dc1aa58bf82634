"""report.html of a fit through a file of poses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.report import plots
from gptr_ros.report.accuracy import Comparison
from gptr_ros.report.page import Page, numbers
from gptr_ros.trajectory.trajectory import Trajectory


def write_fit_report(
    path: Path,
    summary: Mapping[str, Any],
    trajectory: Trajectory,
    times_ns: Ints,
    positions: Floats,
    comparison: Comparison | None,
) -> None:
    page = Page(f"Trajectory through {Path(summary['inputs'][0]).name}")
    page.table(
        (key, value if isinstance(value, str | int) else numbers(np.ravel(value)))
        for key, value in summary["fit"].items()
        if value is not None
    )
    page.figure("Path", plots.path_over_map(trajectory, np.zeros((0, 3)), None, comparison))
    if comparison:
        page.figure(
            "Error against the truth", plots.errors_over_time(comparison, trajectory.start_ns)
        )
    page.figure("States", plots.states_with_sigmas(trajectory))

    assert trajectory.outliers is not None
    used, seconds = ~trajectory.outliers, (times_ns - trajectory.start_ns) / NS_PER_S
    figure, ((ax,),) = plots.grid(1, 1, height=2.8)
    misses = positions[used] - trajectory.states(times_ns[used]).position
    plots.lines(ax, seconds[used], misses, "measured position less the fit (m)")
    ax.plot(seconds[~used], 0 * seconds[~used], "kx", markersize=4, label="left out")
    ax.set_xlabel("time (s)")
    ax.legend(ncols=4, loc="upper right")
    page.figure("Residuals", figure)
    page.write(path)
