"""The `gptr` command."""

import atexit
import ctypes
import gc
import os
from contextlib import suppress
from typing import Annotated

import typer
from typer import Option

import gptr_ros
from gptr_ros.cli.commands import recordings, simulations, tools
from gptr_ros.cli.terminal import reporting

_M_ARENA_MAX = -8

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


def _keep_one_heap() -> None:
    """glibc gives each thread a heap of its own, and what one has freed is then of no use to the others."""
    with suppress(AttributeError, OSError):  # another C library
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def main() -> None:
    # The matrices are small: more threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _keep_one_heap()
    gc.set_threshold(200_000)  # importing makes many objects and little garbage
    atexit.register(gc.freeze)  # nor is there any point in collecting them on the way out
    with reporting():
        app(prog_name="gptr")
