"""Files that are written in parts keep their quaternions' sign from part to part."""

import io
from types import SimpleNamespace

import numpy as np

from gptr_ros import Trajectory
from gptr_ros.geometry import rigid
from gptr_ros.io.files import results
from gptr_ros.io.files.export import export
from gptr_ros.trajectory import state
from gptr_ros.trajectory.states import unpack


def spinning(seconds):
    states = state.at_rest(len(seconds))
    states[:, state.ROTATION] = rigid.rotation_from_vector(np.outer(seconds, [0, 0, 1]))
    states[:, state.OMEGA, 2] = 1
    return states


def test_a_long_spin_never_flips(tmp_path):
    trajectory = Trajectory(unpack(spinning(np.arange(161.0))), 0, 1.0)
    results.write_trajectory(tmp_path, trajectory, {"rear": SimpleNamespace(poses=spinning)})
    export(trajectory, results.sample_times(trajectory), "tum", False, file := io.BytesIO())
    file.seek(0)
    for source in tmp_path / "trajectory.tum", tmp_path / "trajectory_rear.tum", file:
        assert np.abs(np.diff(np.loadtxt(source)[:, 4:], axis=0)).max() < 0.01
