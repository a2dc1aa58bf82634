"""`gptr batch`, on a local cluster and on a real scheduler with workers, all on loopback."""

import csv
import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from network import wait_until
from support import gptr

from gptr_ros.simulation.scenarios import hall


def table(out):
    with (out / "results.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.long
def test_a_failure_stops_nothing_and_a_second_call_resumes(tmp_path):
    hall(0, 1.5, moving=True).write(tmp_path / "=good")
    (tmp_path / "bad.bag").write_text("no bag")
    command = "batch", "=good", "bad.bag", "--out", "out", "--grid", "trajectory.group=so3xr3,se3"
    command += "--ground-truth", "{}_truth.tum", "--no-report"
    first = gptr(*command, cwd=tmp_path)
    rows = table(out := tmp_path / "out")
    assert first.returncode == 1 and "2 of 4 cases failed" in first.stderr
    assert [row["status"].split(":")[0] for row in rows] == ["done", "done", "failed", "failed"]
    assert float(rows[1]["rmse_aligned_m"]) < 0.01 and rows[0]["case"].startswith("'=good")

    (tmp_path / "bad.bag").unlink()
    hall(1, 1.5, moving=True).write(tmp_path / "bad.bag")
    second = gptr(*command, cwd=tmp_path)
    assert second.returncode == 0 and "2 are done already" in second.stdout
    assert table(out)[:2] == rows[:2] and "4 of 4 cases done" in (out / "batch.html").read_text()


@pytest.mark.long
def test_a_lost_workers_case_goes_to_another(hall_bag, tmp_path):
    dask, file = Path(sys.executable).with_name("dask"), tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def start(*command):
            process = stack.enter_context(
                subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        private = (
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            file,
        )
        start(dask, "scheduler", "--port", 0, *private)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        worker = dask, "worker", "--nthreads", 1, "--no-nanny", *private
        doomed, address = start(*worker), json.loads(file.read_text())["address"]
        job = start(
            sys.executable,
            "-m",
            "gptr_ros",
            "batch",
            hall_bag,
            "--out",
            tmp_path,
            "--scheduler",
            address,
            "--no-report",
        )
        wait_until(lambda: any(tmp_path.glob("*/online.tum")))
        doomed.kill()
        start(*worker)
        assert job.wait(120) == 0
    assert [row["status"] for row in table(tmp_path)] == ["done"] and any(
        tmp_path.glob("*/previous-1")
    )
