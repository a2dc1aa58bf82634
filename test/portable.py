"""One pass through the product, which only `make test-python310` runs, on the oldest Python and NumPy."""

import importlib
import pkgutil

from support import estimate, gptr, rmse

import gptr_ros
from gptr_ros.simulation.scenarios import hall


def test_every_module_imports_that_needs_no_ros():
    for module in pkgutil.walk_packages(gptr_ros.__path__, "gptr_ros."):
        if not module.name.startswith(
            ("gptr_ros.nodes.", "gptr_ros.__main__", "gptr_ros.cli.batch")
        ):
            importlib.import_module(module.name)


def test_a_bag_becomes_a_trajectory_and_a_grid(tmp_path):
    hall(seed=1, duration=2, moving=True).write(bag := tmp_path / "hall.db3")
    assert rmse(estimate(bag, tmp_path / "out", report=True)) < 0.01
    done = gptr("export", tmp_path / "out", "--out", tmp_path / "grid.yaml")
    assert done.returncode == 0, done.stderr
