"""`gptr export`: a stored trajectory's states, as text."""

import sys
from pathlib import Path

from gptr_ros.disk import replacing
from gptr_ros.errors import InputError
from gptr_ros.io.files.export import export as write_states
from gptr_ros.io.files.export import read_times
from gptr_ros.io.files.results import sample_times
from gptr_ros.trajectory.trajectory import Trajectory


def export(
    path: Path,
    out: Path | None,
    layout: str | None,
    rate: float,
    times: Path | None,
    covariance: bool,
) -> None:
    if layout is None:
        layout = "csv" if covariance or (out and out.suffix.lower() == ".csv") else "tum"
    if covariance and layout != "csv":
        raise InputError(f"The {layout} format has no place for a covariance. Use --format csv.")
    trajectory = Trajectory.load(path)
    times_ns = (
        read_times(times, trajectory) if times else sample_times(trajectory, round(1e9 / rate))
    )
    if out is None:
        write_states(trajectory, times_ns, layout, covariance, sys.stdout.buffer)
        return
    with replacing(out) as file:
        write_states(trajectory, times_ns, layout, covariance, file)
