"""Time the `gptr` command as a whole process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DATA = Path(os.environ.get("GPTR_DATA", Path(__file__).parents[2] / "shared" / "data"))


def gptr(*arguments, **environment):
    """Wall seconds and peak megabytes."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "gptr_ros", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"gptr {' '.join(map(str, arguments))} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def run(source, out, *options):
    """The summary, with the process's seconds and megabytes."""
    seconds, megabytes = gptr("run", source, "--out", out, "--no-report", *options)
    return json.loads((out / "summary.json").read_text()) | {
        "seconds": seconds,
        "megabytes": megabytes,
    }


def scratch():
    return tempfile.TemporaryDirectory(prefix="gptr_benchmark_")
