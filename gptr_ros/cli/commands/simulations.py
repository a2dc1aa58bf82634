"""The commands that simulate, and the papers' experiments."""

import logging
import tempfile
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gptr_ros.cli.options import (
    Assignments,
    Calibration,
    Landmarks,
    Out,
    Target,
    Truth,
)

log = logging.getLogger(__name__)


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = Path(
        "out/demo"
    ),
) -> None:
    """Simulate a hand-held LiDAR, run it, and write the report."""
    from gptr_ros.cli import run as command
    from gptr_ros.io.files.settings import load_settings
    from gptr_ros.simulation.scenarios import TRUTH_TOPIC, hall

    with tempfile.TemporaryDirectory() as scratch:
        log.info("Simulating 15 s of a Livox Mid-360 swung by hand through a hall.")
        bag = Path(scratch, "simulated_hall")
        hall(duration=15).write(bag)
        command.run(command.Request([bag], out, load_settings("mid360"), ground_truth=TRUTH_TOPIC))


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
    from gptr_ros.cli import simulate as command

    given = {"duration": duration, "layout": layout, "moving": start and start == "moving"}
    given |= {"imu": None if imu else False, "blocked": blocked or None, "two_way": two_way or None}
    command.simulate(scenario, out, seed, {k: v for k, v in given.items() if v is not None})


def reproduce(
    experiment: Annotated[
        Literal[
            "kinematics",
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
    seed: Annotated[int, Option(min=0, help="Draws the noise, and the first guesses.")] = 0,
    assignments: Assignments = None,
) -> None:
    """Repeat an experiment of the papers, with its plots."""
    from gptr_ros.cli import reproduce as command
    from gptr_ros.io.files.settings import assignments_for

    files = assignments_for(calibration=calibration, target=target, landmarks=landmarks)
    command.reproduce(
        experiment, out, source, files, ground_truth, quick, trials, seed, assignments or ()
    )
