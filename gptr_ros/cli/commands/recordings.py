"""The commands that read a recording."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gptr_ros.cli.options import (
    Anchors,
    Assignments,
    Calibration,
    Config,
    Ignored,
    Inputs,
    Landmarks,
    NoReport,
    Out,
    PriorMap,
    Target,
    Truth,
    require_inputs,
)
from gptr_ros.errors import InputError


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
    """Estimate a trajectory from a recording, or fit one to a file of poses."""
    from gptr_ros.io.files.poses import is_track
    from gptr_ros.io.files.settings import assignments_for, load_settings

    files = assignments_for(
        prior_map=prior_map,
        anchors=anchors,
        calibration=calibration,
        landmarks=landmarks,
        target=target,
    )
    settings = load_settings(config, [*(assignments or ()), *files])
    require_inputs(inputs)
    if track := next(filter(is_track, inputs), None):
        if inputs[1:] or ignore or initial_pose or files:
            raise InputError(
                f"{track} is taken for a file of poses. It is fitted alone, with no options but --config, --set, "
                "--ground-truth and --no-report. To score a recording by it, give it as --ground-truth."
            )
        from gptr_ros.cli.fit import fit

        fit(track, out, settings, ground_truth, not no_report)
        return
    from gptr_ros.cli import run as command

    command.run(
        command.Request(
            inputs, out, settings, ignore or (), initial_pose or (), ground_truth, not no_report
        )
    )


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
    from gptr_ros.io.files.settings import assignments_for, load_settings

    settings = load_settings(
        config, [*(assignments or ()), *assignments_for(anchors=anchors, calibration=calibration)]
    )
    require_inputs(inputs)
    from gptr_ros.cli import inspect as command

    command.inspect(inputs, settings, ignore or (), as_json)


def dense_map(
    run: Annotated[Path, Argument(metavar="RUN", help="The folder that `gptr run` wrote.")],
    inputs: Inputs,
    out: Annotated[Path, Option(metavar="FILE", help="A PLY, PCD, LAS or LAZ file to write.")],
    voxel: Annotated[
        float, Option(metavar="METRES", help="Keep one point a voxel. 0 keeps every point.")
    ] = 0.05,
    colour: Annotated[
        bool, Option("--colour", "--color", help="Take colours from the calibrated cameras.")
    ] = False,
    calibration: Annotated[
        list[Path] | None, Option(metavar="FILE", help="For --colour.  [default: the run's]")
    ] = None,
    scans: Annotated[
        Path | None, Option(metavar="DIR", help="Also write each undistorted scan and its pose.")
    ] = None,
    static: Annotated[bool, Option("--static", help="Leave out what has moved.")] = False,
) -> None:
    """Place a recording's points along a run's final trajectory."""
    require_inputs(inputs)
    from gptr_ros.cli import map as command

    command.make_map(
        command.Request(run, inputs, out, voxel, colour, calibration or (), scans, static)
    )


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
    anchors: Anchors = None,
    survey: Annotated[
        bool, Option("--survey", help="Find the UWB anchors' places, or refine those of --anchors.")
    ] = False,
    ignore: Ignored = None,
) -> None:
    """Calibrate a whole rig against its IMU from its own motion, or cameras from a target."""
    from gptr_ros.errors import InputError
    from gptr_ros.io.files.settings import CALIBRATING, assignments_for, load_settings

    given = assignments_for(
        calibration=calibration,
        target=target,
        landmarks=landmarks,
        intrinsics=intrinsics,
        imu_scale=imu_scale,
        anchors=anchors,
    )
    settings = load_settings(config, given := [*(assignments or ()), *given])
    require_inputs(inputs)
    from gptr_ros.cli import calibrate as command

    request = command.Request(inputs, out, settings, ground_truth, not no_report)
    if settings.camera.target or settings.camera.landmarks:
        if survey or ignore:
            raise InputError(
                "--survey and --ignore are for a calibration with no target. Leave them, or it, out."
            )
        command.calibrate(replace(request, settings=load_settings(config, given, CALIBRATING)))
    elif settings.calibration.intrinsics or settings.calibration.imu_scale:
        raise InputError(
            "--intrinsics and --imu-scale need a target. Give --target, or --landmarks."
        )
    else:
        from gptr_ros.cli import calibrate_rig

        calibrate_rig.calibrate(request, ignore or (), survey)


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
    from gptr_ros.io.files.settings import assignments_for

    given = [
        *(assignments or ()),
        *assignments_for(prior_map=prior_map, anchors=anchors, calibration=calibration),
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
    from gptr_ros.kernels.warmup import warm_up

    warm_up()  # or each worker would
    command.batch(cases, out, scheduler, workers)
