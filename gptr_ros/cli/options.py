"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gptr_ros.errors import InputError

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
    list[Path] | None, Option("--map", metavar="FILE", help="A prior map to localize in. Repeats.")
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


def require_inputs(inputs: list[Path]) -> None:
    if missing := [path for path in inputs if not path.exists()]:
        raise InputError(f"{missing[0]} does not exist. Give a bag, or a folder of scans.")
