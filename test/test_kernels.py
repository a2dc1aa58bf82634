"""When kernels are compiled and loaded, and that threads change no result."""

import subprocess
import sys

import numpy as np
import pytest
from support import gptr

import gptr_ros
from gptr_ros.mapping import local_map
from gptr_ros.pipeline.feeds import recording
from gptr_ros.simulation.scenarios import hall
from gptr_ros.trajectory import state

PROGRAM = """
import sys
from numba.core import event
import gptr_ros
with event.install_recorder("numba:compile") as compiled:
    for group in "so3xr3", "se3":
        trajectory = gptr_ros.run(sys.argv[1], settings={"trajectory.group": group}).trajectory
        trajectory.covariances([trajectory.start_ns])
print(len(compiled.buffer), *sorted({"cv2", "matplotlib", "scipy.interpolate"} & set(sys.modules)))
"""


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    hall(seed=2, duration=1.5, moving=True).write(path := tmp_path_factory.mktemp("short") / "bag")
    return path


def test_after_warmup_a_program_compiles_nothing_and_imports_little(bag):
    assert gptr("warmup").returncode == 0
    done = subprocess.run([sys.executable, "-c", PROGRAM, bag], capture_output=True, text=True)
    assert done.stdout.split() == ["0"], done.stderr


def test_a_kernel_refuses_other_types_rather_than_compile():
    with pytest.raises(TypeError):
        state.retract(state.at_rest(2).astype(np.float32), np.zeros((2, 18)))


def test_threads_change_no_result(bag, monkeypatch):
    results = []
    for many in 0, np.inf:
        monkeypatch.setattr(local_map, "_MANY_POINTS", many)
        monkeypatch.setattr(recording, "_MANY_POINTS", many)
        results.append(gptr_ros.run(bag))
    assert np.array_equal(*(result.trajectory.knots.position for result in results))
    assert np.array_equal(*(result.map for result in results))
