"""The commands and their options."""

import atexit
import gc
import logging
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

import gptr_ros
from gptr_ros.cli.console import reporting
from gptr_ros.errors import InputError

log = logging.getLogger(__name__)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(gptr_ros.__version__)
        raise typer.Exit


@app.callback()
def gptr(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Estimate a robot's motion as one continuous-time trajectory."""


def _prepare() -> None:
    from gptr_ros.cli.warmup import warm_up

    warm_up()


Inputs = Annotated[
    list[Path], Argument(metavar="INPUT...", help="Bags or folders, merged by time.")
]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Config = Annotated[str | None, Option(metavar="FILE|PRESET", help="Settings to start from.")]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting.")
]
Ignored = Annotated[list[str] | None, Option(metavar="TOPIC", help="Leave a topic out.")]
PriorMap = Annotated[
    Path | None, Option("--map", metavar="FILE", help="A prior map to localize in.")
]
Anchors = Annotated[Path | None, Option(metavar="FILE", help="The UWB anchors' positions.")]
Calibration = Annotated[
    list[Path] | None, Option(metavar="FILE", help="Lenses, mounts and IMU noise. Repeats.")
]
Landmarks = Annotated[
    Path | None, Option(metavar="FILE", help="Features of known place: id, x, y, z.")
]
Target = Annotated[
    Path | None, Option(metavar="FILE", help="An AprilGrid or a checkerboard in view.")
]
Truth = Annotated[
    str | None, Option(metavar="FILE|TOPIC", help="Poses to measure the error against.")
]
NoReport = Annotated[bool, Option("--no-report", help="Skip report.html.")]

_KEYS = {
    "prior_map": "lidar.map",
    "anchors": "uwb.anchors",
    "calibration": "rig.calibration",
    "landmarks": "camera.landmarks",
    "target": "camera.target",
    "intrinsics": "calibration.intrinsics",
    "imu_scale": "calibration.imu_scale",
}


def _as_assignments(**options: object) -> list[str]:
    """These options are short for settings."""
    return [
        f"{_KEYS[name]}={','.join(map(str, value)) if isinstance(value, list) else value}"
        for name, value in options.items()
        if value
    ]


def _require(inputs: list[Path]) -> None:
    if missing := [path for path in inputs if not path.exists()]:
        raise InputError(f"{missing[0]} does not exist. Give a bag, or a folder of scans.")


@app.command()
def run(
    inputs: Inputs,
    out: Out,
    config: Config = None,
    assignments: Assignments = None,
    ignore: Ignored = None,
    prior_map: PriorMap = None,
    anchors: Anchors = None,
    calibration: Calibration = None,
    landmarks: Landmarks = None,
    target: Target = None,
    initial_pose: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]X,Y,Z,ROLL,PITCH,YAW",
            help="The body's or a sensor's first pose in the world (m, °).",
        ),
    ] = None,
    ground_truth: Truth = None,
    no_report: NoReport = False,
) -> None:
    """Estimate a trajectory from a recording."""
    from gptr_ros.io.config import load_settings

    files = _as_assignments(
        prior_map=prior_map,
        anchors=anchors,
        calibration=calibration,
        landmarks=landmarks,
        target=target,
    )
    settings = load_settings(config, [*(assignments or ()), *files])
    _require(inputs)
    _prepare()
    from gptr_ros.cli import run as command

    command.run(
        command.Request(
            inputs, out, settings, ignore or (), initial_pose or (), ground_truth, not no_report
        )
    )


@app.command()
def inspect(
    inputs: Inputs,
    config: Config = None,
    assignments: Assignments = None,
    ignore: Ignored = None,
    anchors: Anchors = None,
    calibration: Calibration = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show a recording's topics, units, clocks and faults, and what `run` would choose."""
    from gptr_ros.io.config import load_settings

    settings = load_settings(
        config, [*(assignments or ()), *_as_assignments(anchors=anchors, calibration=calibration)]
    )
    _require(inputs)
    _prepare()
    from gptr_ros.cli import inspect as command

    command.inspect(inputs, settings, ignore or (), as_json)


@app.command()
def calibrate(
    inputs: Inputs,
    out: Out,
    calibration: Calibration = None,
    target: Target = None,
    landmarks: Landmarks = None,
    intrinsics: Annotated[
        bool, Option("--intrinsics", help="Estimate the intrinsics too.")
    ] = False,
    imu_scale: Annotated[
        bool, Option("--imu-scale", help="Estimate the IMU's scale and misalignment too.")
    ] = False,
    config: Config = None,
    assignments: Assignments = None,
    ground_truth: Truth = None,
    no_report: NoReport = False,
) -> None:
    """Calibrate cameras against an IMU, from a recording of a target."""
    from gptr_ros.io.config import CALIBRATING, load_settings

    given = _as_assignments(
        calibration=calibration,
        target=target,
        landmarks=landmarks,
        intrinsics=intrinsics,
        imu_scale=imu_scale,
    )
    settings = load_settings(config, [*(assignments or ()), *given], CALIBRATING)
    _require(inputs)
    _prepare()
    from gptr_ros.cli import calibrate as command

    command.calibrate(command.Request(inputs, out, settings, ground_truth, not no_report))


@app.command()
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
    _prepare()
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


@app.command()
def batch(
    recordings: Annotated[
        list[str],
        Argument(
            metavar="INPUT...", help="One recording each; join a recording's parts by commas."
        ),
    ],
    out: Out,
    grid: Annotated[
        list[str] | None, Option(metavar="KEY=A,B,…", help="Values to try. Repeats.")
    ] = None,
    config: Config = None,
    assignments: Assignments = None,
    ignore: Ignored = None,
    prior_map: PriorMap = None,
    anchors: Anchors = None,
    calibration: Calibration = None,
    ground_truth: Truth = None,
    workers: Annotated[
        int | None, Option(min=1, help="Local processes.  [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="An existing Dask scheduler.")
    ] = None,
    no_report: Annotated[
        bool, Option("--no-report", help="Skip each case's own report.html.")
    ] = False,
) -> None:
    """Run many recordings, or a grid of settings. In a value, {} is the recording's path without its suffix."""
    from gptr_ros.cli import batch as command

    given = [
        *(assignments or ()),
        *_as_assignments(prior_map=prior_map, anchors=anchors, calibration=calibration),
    ]
    cases = command.cases_of(
        recordings,
        grid or (),
        config,
        given,
        ground_truth,
        ignored=tuple(ignore or ()),
        report=not no_report,
    )
    _prepare()
    command.batch(cases, out, scheduler, workers)


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = Path(
        "out/demo"
    ),
) -> None:
    """Simulate a hand-held LiDAR, run it, and write the report."""
    _prepare()
    from gptr_ros.cli import run as command
    from gptr_ros.io.config import load_settings
    from gptr_ros.simulation.scenarios import TRUTH_TOPIC, hall

    with tempfile.TemporaryDirectory() as scratch:
        log.info("Simulating 15 s of a Livox Mid-360 swung by hand through a hall.")
        bag = Path(scratch, "simulated_hall")
        hall(duration=15).write(bag)
        command.run(command.Request([bag], out, load_settings("mid360"), ground_truth=TRUTH_TOPIC))


@app.command()
def warmup() -> None:
    """Compile and cache every kernel."""
    began = time.perf_counter()
    from gptr_ros.cli.warmup import warm_up
    from gptr_ros.compiled import cache_folder

    warm_up(always=True)
    log.info("The kernels are ready in %s (%.0f s).", cache_folder(), time.perf_counter() - began)


@app.command()
def export(
    trajectory: Annotated[Path, Argument(metavar="TRAJECTORY.npz", help="From `gptr run`.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Where to write.  [default: standard output]")
    ] = None,
    layout: Annotated[
        Literal["tum", "euroc", "csv"] | None,
        Option("--format", help="[default: csv for a .csv file, else tum]"),
    ] = None,
    rate: Annotated[
        float, Option(metavar="HZ", min=1e-3, max=1e5, help="States a second.")
    ] = 100.0,
    times: Annotated[
        Path | None, Option(metavar="FILE", help="Take the times from this file's first column.")
    ] = None,
    covariance: Annotated[
        bool, Option("--covariance", help="Write CSV with the whole covariance, beside each σ.")
    ] = False,
) -> None:
    """Write states and covariances at a rate, or at given times."""
    _prepare()
    from gptr_ros.files import replacing
    from gptr_ros.io.export import export, read_times
    from gptr_ros.io.outputs import sample_times

    layout = layout or ("csv" if covariance or (out and out.suffix.lower() == ".csv") else "tum")
    if covariance and layout != "csv":
        raise InputError(f"The {layout} format has no place for a covariance. Use --format csv.")
    loaded = gptr_ros.Trajectory.load(trajectory)
    times_ns = read_times(times, loaded) if times else sample_times(loaded, round(1e9 / rate))
    if out is None:
        return export(loaded, times_ns, layout, covariance, sys.stdout.buffer)
    with replacing(out) as file:
        return export(loaded, times_ns, layout, covariance, file)


@app.command()
def simulate(
    scenario: Annotated[
        Literal[
            "hall",
            "vehicle",
            "flight",
            "two-lidars",
            "mcd",
            "visual",
            "board",
            "corridor",
            "actuated",
        ],
        Argument(help="See docs/command-line.md."),
    ],
    out: Annotated[
        Path, Option(metavar="BAG", help="A .bag for ROS 1; a .mcap, a .db3 or a folder for ROS 2.")
    ],
    seed: Annotated[int, Option(min=0, help="Draws the scene, the motion and the noise.")] = 0,
    duration: Annotated[float | None, Option(metavar="SECONDS", min=0.1, max=36_000)] = None,
    start: Annotated[
        Literal["rest", "moving"] | None,
        Option(help="[default: moving for the vehicle, else rest]"),
    ] = None,
    imu: Annotated[bool, Option(help="Record an IMU.")] = True,
    layout: Annotated[
        Literal["livox", "livox-custom", "ouster", "velodyne", "hesai", "robosense"] | None,
        Option(
            help="The LiDAR driver to imitate.  [default: livox in the hall, ouster on the vehicle]"
        ),
    ] = None,
    blocked: Annotated[
        bool, Option("--blocked", help="Flight: bursts of excess path on one or two anchors.")
    ] = False,
    two_way: Annotated[
        bool, Option("--two-way", help="Flight: two-way ranges with an offset, not TDoA.")
    ] = False,
) -> None:
    """Write a simulated recording with its ground truth."""
    _prepare()
    from gptr_ros.cli import simulate as command

    given = {"duration": duration, "layout": layout, "moving": start and start == "moving"}
    given |= {"imu": None if imu else False, "blocked": blocked or None, "two_way": two_way or None}
    command.simulate(scenario, out, seed, {k: v for k, v in given.items() if v is not None})


@app.command()
def reproduce(
    experiment: Annotated[
        Literal[
            "range-batch",
            "lidar-batch",
            "two-lidars",
            "calibration",
            "time-scale",
            "continuous-icp",
        ],
        Argument(help="See docs/results.md."),
    ],
    out: Out,
    source: Annotated[
        Path | None,
        Argument(
            metavar="[INPUT]",
            help="For calibration and time-scale, a recording of a target; for continuous-icp, a scan.",
        ),
    ] = None,
    calibration: Calibration = None,
    target: Target = None,
    landmarks: Landmarks = None,
    ground_truth: Truth = None,
    quick: Annotated[bool, Option("--quick", help="A few cases only.")] = False,
    trials: Annotated[
        int | None,
        Option(min=1, help="For continuous-icp: the trials of each case.  [default: 100]"),
    ] = None,
) -> None:
    """Repeat an experiment of the papers, with its plots."""
    _prepare()
    if experiment == "continuous-icp":
        from gptr_ros.cli.reproduce_registration import continuous_icp

        return continuous_icp(source, out, quick, trials)
    if experiment in ("calibration", "time-scale"):
        from gptr_ros.cli import reproduce_calibration as visual
        from gptr_ros.cli.calibrate import Request
        from gptr_ros.io.config import CALIBRATING, load_settings

        if source is None:
            raise InputError(
                f"Name a recording: gptr reproduce {experiment} INPUT. See docs/calibration.md."
            )
        given = _as_assignments(calibration=calibration, target=target, landmarks=landmarks)
        request = visual.with_files_beside(
            Request([source], out, load_settings(None, given, CALIBRATING), ground_truth)
        )
        return (
            visual.table_one(request)
            if experiment == "calibration"
            else visual.time_scale(request, quick)
        )
    from gptr_ros.cli import reproduce as command

    if experiment == "two-lidars":
        return command.two_lidars(out, quick)
    return command.batch(experiment, out, quick)


def main() -> None:
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # the matrices are small; threads would only spin
    gc.set_threshold(200_000)  # importing makes many objects and little garbage
    atexit.register(gc.freeze)  # nor is there any point in collecting them on the way out
    with reporting():
        app(prog_name="gptr")
