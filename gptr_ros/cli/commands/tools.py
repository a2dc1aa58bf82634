"""The commands that need no recording: register, export and warmup."""

import logging
import time
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gptr_ros.cli.options import (
    NoReport,
    Out,
)

log = logging.getLogger(__name__)


def register(
    moving: Annotated[
        Path, Argument(metavar="MOVING", help="A PCD or PLY that was scanned in motion.")
    ],
    stationary: Annotated[Path, Argument(metavar="STATIONARY", help="The cloud to lay it on.")],
    out: Out,
    time_field: Annotated[
        str, Option(metavar="NAME", help="The field with the points' times.  [default: by name]")
    ] = "",
    time_unit: Annotated[
        Literal["auto", "s", "ms", "us", "ns"], Option(help="That field's unit.")
    ] = "auto",
    times_from_order: Annotated[
        float | None,
        Option(
            metavar="SECONDS", min=1e-3, max=3600, help="Spread the points evenly over this time."
        ),
    ] = None,
    initial_pose: Annotated[
        str | None,
        Option(metavar="X,Y,Z,ROLL,PITCH,YAW", help="The moving cloud's rough pose (m, °)."),
    ] = None,
    order: Annotated[int, Option(help="Of the B-spline; 4 is cubic.")] = 4,
    controls: Annotated[
        int, Option(help="Control poses. Zero takes 24, as smooth as the points bear out.")
    ] = 0,
    metric: Annotated[Literal["point", "plane"], Option(help="The distance to a match.")] = "plane",
    robust: Annotated[bool, Option(help="Weigh far matches down.")] = True,
    l1: Annotated[float, Option(metavar="LAMBDA", help="The weight of the paper's L1 term.")] = 0.0,
    max_distance: Annotated[
        float, Option(metavar="METRES", help="Of a match. Zero is half the cloud's radius.")
    ] = 0.0,
    no_report: NoReport = False,
) -> None:
    """Register a cloud that was scanned in motion, by continuous ICP."""
    from gptr_ros.cli import register as command

    timing = command.Timing(time_field, time_unit, times_from_order)
    method = {"order": order, "controls": controls, "metric": metric, "robust": robust, "l1": l1}
    command.register(
        moving,
        stationary,
        out,
        timing,
        initial_pose,
        not no_report,
        max_distance=max_distance,
        **method,
    )


def export(
    trajectory: Annotated[
        Path, Argument(metavar="TRAJECTORY.npz", help="From `gptr run`, or its folder.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Where to write.  [default: standard output]")
    ] = None,
    layout: Annotated[
        Literal["tum", "euroc", "kitti", "csv", "latlon", "geojson", "mcap", "nav2"] | None,
        Option(
            "--format",
            help="[default: by the suffix .csv, .kitti, .geojson, .mcap or .yaml, else tum]",
        ),
    ] = None,
    rate: Annotated[
        float, Option(metavar="HZ", min=1e-3, max=1e5, help="States a second.")
    ] = 100.0,
    times: Annotated[
        Path | None, Option(metavar="FILE", help="Take the times from this table.")
    ] = None,
    covariance: Annotated[
        bool, Option("--covariance", help="Write CSV with the whole covariance, beside each σ.")
    ] = False,
    resolution: Annotated[
        float, Option(metavar="METRES", min=0.01, max=10, help="Of the occupancy grid.")
    ] = 0.05,
    heights: Annotated[
        str,
        Option(metavar="LOW,HIGH", help="Metres above the floor at which points are obstacles."),
    ] = "0.2,1.5",
    frame: Annotated[
        str | None,
        Option(
            metavar="NAME|X,Y,Z,ROLL,PITCH,YAW",
            help="A frame on the body, such as base_link.  [default: the body's own]",
        ),
    ] = None,
) -> None:
    """Write states and covariances, latitude and longitude, MCAP for Foxglove, or Nav2's occupancy grid."""
    from gptr_ros.cli import export as command

    request = command.Request(trajectory, out, rate, times, covariance, resolution, heights, frame)
    command.export(request, layout)


def warmup() -> None:
    """Compile and cache every kernel."""
    began = time.perf_counter()
    from gptr_ros.kernels.warmup import cache_folder, warm_up

    warm_up()
    log.info("The kernels are ready in %s (%.0f s).", cache_folder(), time.perf_counter() - began)
