"""Fill the cache of compiled kernels, with a compiler process on each core.

Run as a program, this is one of those processes: it reads kernels' names, and answers when each is cached.
"""

import atexit
import functools
import gc
import importlib
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from gptr_ros.console import progress_bar
from gptr_ros.kernels.cores import cores

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[1]
_SE3 = "/se3"
_MOST_COMPILERS = 8  # each takes 300 MB
# The modules whose kernels are needed together.
_CORE = "trajectory.", "solver.", "factors.imu"
_OF_SENSOR = {
    "lidar": (
        "mapping.voxel_map",
        "mapping.wall_map",
        "mapping.correlative",
        "mapping.grid",
        "mapping.visibility",
        "mapping.ray_casting",
        "factors.point_to_plane",
        "sensors.lidar.",
    ),
    "loop_closure": ("loop_closure.",),
    "uwb": ("sensors.uwb.",),
    "camera": ("geometry.cameras", "factors.reprojection", "factors.landmark_reprojection"),
}

Progress = Callable[[int, int], None]  # is told how many kernels are done, of how many


def warm_up() -> None:
    """Compile and load every kernel, for both groups."""
    _prepare(("",), (False, True), None)


def warm_up_for(kinds: Collection[str], se3: bool, progress: Progress | None = None) -> None:
    """Only the kernels that these kinds of sensor need."""
    of_sensors = [module for kind in kinds for module in _OF_SENSOR.get(kind, ())]
    _prepare((*_CORE, *of_sensors), (se3,), progress)


def compile_beside(module: str, se3: bool) -> None:
    """A kernel of this module is not cached, so those that the same input needs will not be either."""
    name = module.removeprefix("gptr_ros.")
    kinds = [kind for kind, modules in _OF_SENSOR.items() if name.startswith(modules)]
    if kinds or name.startswith(_CORE):
        warm_up_for(kinds, se3)


def _named_folder() -> Path:
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("GPTR_CACHE") or user_cache / "gptr_ros").resolve()


@functools.cache
def cache_folder() -> Path:
    """`GPTR_CACHE`, else the user's cache.

    Numba reads only where it can write, so a read-only one is linked into a private temporary folder.
    """
    folder = _named_folder()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    private = Path(tempfile.mkdtemp(prefix="gptr_ros_")).resolve()
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    with suppress(OSError):
        for file in folder.glob("*/*/*.nb[ic]"):
            link = private / file.relative_to(folder)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file)
    return private


def _prepare(prefixes: Sequence[str], groups: Sequence[bool], progress: Progress | None) -> None:
    jobs = dict.fromkeys(
        name + _SE3 * (se3 and has_groups)
        for se3 in groups
        for prefix in prefixes
        for name, has_groups in _kernels().items()
        if name.startswith(prefix)
    )
    if not (missing := [name for name in jobs if not _load(name, may_compile=False)]):
        return
    if cache_folder() != _named_folder():
        log.warning(
            "Cannot write to %s, so every run compiles anew. Set GPTR_CACHE.", _named_folder()
        )
    log.warning("Compiling %d kernels. This takes up to a minute, and only once.", len(missing))
    waiting, done = deque(missing), list[str]()
    with progress_bar("Compiling", len(missing)) as show:

        def note(name: str) -> None:
            done.append(name)
            (progress or show)(len(done), len(missing))

        (progress or show)(0, len(missing))
        count = min(cores(), len(missing), _MOST_COMPILERS)
        with ThreadPoolExecutor(count) as threads:
            try:
                # From both ends: neighbours share helpers, which each process would compile anew.
                ends = [waiting.pop if i % 2 else waiting.popleft for i in range(count)]
                for compiler in [threads.submit(_keep_busy, take, note) for take in ends]:
                    compiler.result()
            finally:
                waiting.clear()
    for name in missing:
        _load(name)  # which compiles here whatever another process could not
    if progress:
        progress(len(missing), len(missing))


def _keep_busy(take: Callable[[], str], note: Callable[[str], None]) -> None:
    """Feed one compiler process, until nothing waits or it has died."""
    path = os.pathsep.join([str(_PACKAGE.parent), *filter(None, sys.path)])
    with (
        suppress(OSError, IndexError),
        subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=cache_folder(),
            env=os.environ | {"GPTR_CACHE": str(cache_folder()), "PYTHONPATH": path},
            text=True,
        ) as compiler,
    ):
        assert compiler.stdin and compiler.stdout
        while True:
            print(name := take(), file=compiler.stdin, flush=True)
            if not compiler.stdout.readline():
                return
            note(name)


@functools.cache
def _kernels() -> dict[str, bool]:
    """Names such as `solver.prior._error`, and whether the group matters. Importing it all would take seconds."""
    return {
        ".".join([*path.relative_to(_PACKAGE).with_suffix("").parts, name]): "se3:" in arguments
        for path in sorted(_PACKAGE.rglob("*.py"))
        for name, arguments in re.findall(r"\n@kernel\ndef (\w+)([^)]*)", path.read_text("utf-8"))
    }


def _load(name: str, may_compile: bool = True) -> bool:
    module, _, function = name.removesuffix(_SE3).rpartition(".")
    kernel = getattr(importlib.import_module(f"gptr_ros.{module}"), function)
    return bool(kernel.load(name.endswith(_SE3), may_compile))


if __name__ == "__main__":
    gc.set_threshold(500_000)  # most of what the compiler makes stays in use
    for line in sys.stdin:
        print(_load(line.strip()), flush=True)
    os._exit(0)  # taking the compiler apart would take half a second
