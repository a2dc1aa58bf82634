"""The report of `gptr batch`: every case in one table, with its error and its speed as bars."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gptr_ros.report.page import Page
from gptr_ros.report.plots import grid

_MOST_BARS = 60


def write_report(path: Path, columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> None:
    done = [row for row in rows if row["status"] == "done"]
    page = Page(f"{len(done)} of {len(rows)} cases done")
    if shown := sorted(done, key=lambda row: row["rmse_aligned_m"] or 0)[-_MOST_BARS:]:
        figure, ((error, speed),) = grid(1, 2, height=1 + 0.25 * len(shown), sharey=True)
        names = [row["case"] for row in shown]
        error.barh(names, [row["rmse_aligned_m"] or 0 for row in shown], color="#d1495b")
        speed.barh(names, [row["duration_s"] / row["wall_s"] for row in shown], color="#2b6cb0")
        error.set_xlabel("position RMSE, aligned (m), where there is truth")
        speed.set_xlabel("times real time")
        error.tick_params("y", labelsize=8)
        page.figure("Error and speed, largest error first", figure)
    page.heading("Every case")
    cells = ([row.get(key) for key in columns] for row in rows)
    page.table(
        ([f"{c:.4g}" if isinstance(c, float) else c or "" for c in row] for row in cells), columns
    )
    page.write(path)
