"""report.html of a run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gptr_ros.arrays import Floats
from gptr_ros.io.files.settings import flatten
from gptr_ros.pipeline.journal import Journal
from gptr_ros.report import plots
from gptr_ros.report.accuracy import Comparison
from gptr_ros.report.health import add_health
from gptr_ros.report.page import Page, numbers
from gptr_ros.report.scene import scene_html
from gptr_ros.sensors.residuals import Residuals
from gptr_ros.sensors.roles import Beacons
from gptr_ros.trajectory.trajectory import Trajectory


def write_report(
    path: Path,
    summary: Mapping[str, Any],
    trajectory: Trajectory,
    residuals: Sequence[tuple[str, Residuals]],
    anchors: Beacons | None,
    journal: Journal,
    map_points: Floats,
    comparison: Comparison | None,
) -> None:
    names = [Path(name).name for name in summary["inputs"]] or list(summary["sensors"])
    page = Page("Trajectory of " + ", ".join(names))
    add_health(page, summary["health"], summary["trajectory"]["duration_s"])
    page.table(_headline(summary))
    for correction in summary["mended"]:
        page.text(f"Corrected: {correction['fault']}")
    page.heading("Map and path in 3D" if len(map_points) else "Path in 3D")
    page.markup(scene_html(trajectory, map_points))
    page.figure(
        "Path",
        plots.path_over_map(trajectory, map_points, anchors, comparison, summary["loop_closures"]),
    )
    if comparison:
        page.figure(
            "Error against the truth", plots.errors_over_time(comparison, trajectory.start_ns)
        )
    page.figure("States", plots.states_with_sigmas(trajectory))
    for name, mount in summary.get("mounts", {}).items():
        times_ns, *history = journal.mount(name)
        figure = plots.mount_over_time((times_ns - trajectory.start_ns) / 1e9, *history)
        page.figure(
            f"The mount of {name} on {mount['parent']}, as its change since it was found", figure
        )
        page.table(
            [
                ("final x, y, z (m), roll, pitch, yaw (°)", numbers(mount["xyz_rpy"])),
                ("σ (m, °)", numbers([*mount["sigma_m"], *mount["sigma_deg"]])),
                ("not shown by the motion", "; ".join(mount["unobservable"]) or "nothing"),
            ]
        )
    if summary["parameters"]:
        page.figure("Parameters", plots.parameters_over_time(journal, trajectory.start_ns))
        rows = [
            (name, numbers(p["value"]), numbers(p["sigma"]), p["unit"])
            for name, p in summary["parameters"].items()
        ]
        page.table(rows, ("parameter", "final value", "σ", "unit"))
    page.figure("Residuals", plots.residual_histograms(residuals))
    if links := summary.get("uwb_links"):
        page.figure("Anchors and anchor pairs", plots.uwb_links(links))
        rows = [
            (
                k["anchors"],
                k["count"],
                f"{k['rejected_share']:.1%}",
                f"{k['mean_m']:.3f}, {k['rms_m']:.3f}",
            )
            for k in links
        ]
        page.table(rows, ("anchors", "measurements", "rejected", "mean and RMS of the others (m)"))
    page.figure("Timing", plots.timing(journal, trajectory.start_ns))
    page.heading("Sensors")
    rows = [
        (s["topic"], s["type"], _pairs(s["found"]), _pairs(s["counts"]))
        for s in summary["sensors"].values()
    ]
    page.table(rows, ("topic", "type", "found", "counts"))
    for topic, reason in summary["left_out"].items():
        page.text(f"Left out {topic}: {reason}.")
    page.heading("Settings")
    page.table(flatten(summary["settings"]).items())
    page.write(path)


def _headline(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    span, timing = summary["trajectory"], summary["timing"]
    rows = [
        ("Outcome", summary["status"]),
        ("Trajectory", f"{span['length_m']:.1f} m in {span['duration_s']:.1f} s"),
        ("Speed", f"{timing['real_time_factor']:.1f}× real time"),
    ]
    for name, error in summary.get("error", {}).items():
        aligned, unaligned = error["position_rmse_aligned_m"], error["position_rmse_unaligned_m"]
        rows.append(
            (f"Position RMSE, {name}", f"{aligned:.4f} m aligned, {unaligned:.4f} m unaligned")
        )
    return rows


def _pairs(values: Mapping[str, Any]) -> str:
    shown = {
        key: f"{value:.3g}" if isinstance(value, float) else value for key, value in values.items()
    }
    return "; ".join(f"{key.replace('_', ' ')}: {value}" for key, value in shown.items())
