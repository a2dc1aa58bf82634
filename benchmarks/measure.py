"""Time the `gptr` command as a whole process."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

DATA = Path(os.environ.get("GPTR_DATA", Path(__file__).parents[2] / "shared" / "data"))
# A child's peak memory starts at its parent's, so the parent is kept small.
_WATCHER = """
import os, subprocess, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
sys.exit(bool(status))
"""

compileall.compile_dir(Path(__file__).parents[1] / "gptr_ros", quiet=1)  # as pip does


def gptr(*arguments, **environment):
    """Wall seconds and peak megabytes."""
    return python("-m", "gptr_ros", *arguments, **environment)[::2]


def python(*arguments, **environment):
    """Wall seconds, processor seconds and peak megabytes."""
    command = [sys.executable, "-S", "-c", _WATCHER, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, arguments))} failed:\n{done.stderr}")
    return tuple(map(float, done.stdout.split()))


def run(source, out, *options):
    """The summary, with the process's seconds and megabytes."""
    seconds, megabytes = gptr("run", source, "--out", out, "--no-report", *options)
    return json.loads((out / "summary.json").read_text()) | {
        "seconds": seconds,
        "megabytes": megabytes,
    }


def scratch():
    return tempfile.TemporaryDirectory(prefix="gptr_benchmark_")
