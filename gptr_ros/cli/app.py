"""The commands of `gptr`."""

from typing import Annotated

import typer
from typer import Option

import gptr_ros
from gptr_ros.cli.commands import recordings, simulations, tools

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


for command in (
    recordings.run,
    recordings.inspect,
    recordings.calibrate,
    tools.register,
    recordings.batch,
    simulations.demo,
    tools.warmup,
    tools.export,
    simulations.simulate,
    simulations.reproduce,
):
    app.command()(command)
app.command("map")(recordings.dense_map)
