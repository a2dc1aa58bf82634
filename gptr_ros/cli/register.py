"""`gptr register`: two point files in, the moving one's trajectory and its unbent points out."""

import logging
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

import gptr_ros
from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.disk import replacing
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.io.files import results
from gptr_ros.io.files.poses import seconds_text
from gptr_ros.messages.point_times import PointClock, find_field
from gptr_ros.messages.poses import Poses
from gptr_ros.pipeline.start_poses import parse_pose
from gptr_ros.registration.api import register as align
from gptr_ros.tables.point_files import coordinates, read_points, write_ply

log = logging.getLogger(__name__)

_LONGEST_SCAN = 60.0  # seconds; a larger span is in a finer unit


@dataclass(frozen=True)
class Timing:
    """Where the moving points' times come from: a field or, given the scan's duration, their order."""

    field: str = ""
    unit: str = "auto"
    duration: float | None = None


def register(
    moving: Path,
    stationary: Path,
    out: Path,
    timing: Timing,
    initial: str | None,
    report: bool,
    **method: Any,
) -> None:
    began = time.perf_counter()
    records = read_points(moving)
    target = coordinates(read_points(stationary))
    records, times_ns = _dated(moving, records, timing)
    origin_ns, points = int(times_ns.min()), coordinates(records)
    seconds = (times_ns - origin_ns) / NS_PER_S
    found = align(
        points,
        seconds,
        target[target.any(axis=1)],
        initial=parse_pose(initial) if initial else None,
        **method,
    )
    placed, span_ns = found.apply(points, seconds), int(times_ns.max()) - origin_ns

    results.prepare_folder(out)
    offsets = np.append(
        np.arange(0, span_ns, max(min(results.PERIOD_NS, span_ns // 50), 1)), span_ns
    )
    poses = found.poses(offsets / NS_PER_S)
    quats = rigid.unbroken(rigid.quat_from_rotation(poses[:, :3, :3]))
    results.write_poses(out / "trajectory.tum", Poses(origin_ns + offsets, poses[:, :3, 3], quats))
    found.trajectory(origin_ns=origin_ns).save(out / "trajectory.npz")
    sigmas = np.sqrt(np.diagonal(found.covariances(offsets / NS_PER_S), axis1=1, axis2=2))
    _write_sigmas(out / "sigma.csv", origin_ns + offsets, sigmas)
    _write_points(out / "registered.ply", records, placed)
    summary = {
        "status": "done",
        "version": gptr_ros.__version__,
        "inputs": [str(moving), str(stationary)],
        "points": len(points),
        "iterations": found.iterations,
        "matches": found.matches,
        "overlap": found.overlap,
        "blind_s": found.blind,
        "median_sigma_m": float(np.median(sigmas[:, 3:].max(axis=1))),
        "largest_sigma_m": float(sigmas[:, 3:].max()),
        "median_residual_m": found.residual,
        "timing": {"wall_s": time.perf_counter() - began},
        "settings": method,
    }
    results.write_summary(out, summary)
    if report:
        from gptr_ros.report.registration import write_registration

        write_registration(
            out / "report.html", summary, (points, placed, target), offsets / NS_PER_S, poses
        )
    if found.blind:
        log.warning(
            "From %s s, the scan faces next to no surface in some direction. "
            "The motion prior holds it there; σ reaches %.2g m.",
            " and ".join(f"{start:.3g} to {end:.3g}" for start, end in found.blind),
            summary["largest_sigma_m"],
        )
    log.info(
        "Registered %d points in %d iterations: %.0f%% overlap, median residual %.2g m. Wrote %s.",
        *(len(points), found.iterations, 100 * found.overlap, found.residual, out),
    )


def _dated(path: Path, records: NDArray[np.void], timing: Timing) -> tuple[NDArray[np.void], Ints]:
    """The points that are real, and their times."""
    names, points = records.dtype.names or (), coordinates(records)
    real = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if not real.any():
        raise InputError(f"{path} holds no points. Export it again.")
    if timing.duration:
        return records[real], np.linspace(0, timing.duration * NS_PER_S, len(records)).astype(
            np.int64
        )[real]
    if timing.field not in ("", *names) or not (field := find_field(names, timing.field)):
        raise InputError(
            f"{path} has no point times among its fields {', '.join(names)}. Name one with --time-field, or, "
            "if the points are in the order of their times, give the scan's length with --times-from-order SECONDS."
        )
    values = records[field][real].astype(float)
    is_short = (
        values[np.isfinite(values)].size and np.ptp(values[np.isfinite(values)]) < _LONGEST_SCAN
    )
    clock = PointClock("s" if timing.unit == "auto" and is_short else timing.unit)
    times_ns, believable = clock.times_ns(values, 0)
    if not believable.any():
        raise InputError(
            f"The field {field} of {path} holds no times. Name another with --time-field."
        )
    log.info(
        "Point times are `%s`, in %s: the scan lasts %.3g s.",
        field,
        clock.unit,
        np.ptp(times_ns[believable]) / NS_PER_S,
    )
    return records[real][believable], times_ns[believable]


def _write_sigmas(path: Path, times_ns: Ints, sigmas: Floats) -> None:
    lines = ["t,sigma_rx,sigma_ry,sigma_rz,sigma_x,sigma_y,sigma_z"]
    for time_ns, row in zip(times_ns.tolist(), sigmas, strict=True):
        lines.append(",".join([seconds_text(time_ns), *(f"{sigma:.3g}" for sigma in row)]))
    with replacing(path) as file:
        file.write("\n".join([*lines, ""]).encode())


def _write_points(path: Path, records: NDArray[np.void], placed: Floats) -> None:
    """With every other field that PLY can hold; its widest integer has 32 bits."""
    kinds = {name: records.dtype[name] for name in records.dtype.names or ()}
    layout = np.dtype(
        [
            (
                name,
                "<f8" if name in ("x", "y", "z") or kind.itemsize == 8 else kind.newbyteorder("<"),
            )
            for name, kind in kinds.items()
            if kind.kind in "iuf"
        ]
    )
    vertices = repack_fields(records[list(layout.names or ())]).astype(layout)
    vertices["x"], vertices["y"], vertices["z"] = placed.T
    write_ply(path, layout, len(vertices), [vertices])
