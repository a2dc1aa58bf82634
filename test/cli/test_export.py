"""Exports in other frames and formats, the files that they must spare, and the edges of the command."""

import json
import shutil
import signal
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

from gptr_ros import InputError, States, Trajectory
from gptr_ros.cli import batch, main
from gptr_ros.cli.app import app
from gptr_ros.geometry import rigid
from gptr_ros.io.files.body_frames import MountedTrajectory, frames_on_body
from gptr_ros.io.files.settings import load_settings
from gptr_ros.messages.serialization import Composer, Topic, deserialize
from gptr_ros.messages.tf import TF_MESSAGE, FrameTree, encode_transforms

STORED = Path(__file__).parents[1] / "stored" / "trajectory_v1.npz"
MOUNT = [0.3, -0.2, 0.5, 10, 20, 100]
BODY_T_FRAME = rigid.transform_from_xyz_rpy(MOUNT)


@pytest.fixture
def run(tmp_path):
    shutil.copy(STORED, tmp_path / "trajectory.npz")
    summary = {"sensors": {"front": {}}, "frames_on_body": {"base_link": MOUNT}}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    return tmp_path


def export(run, name, *options):
    CliRunner().invoke(
        app, ["export", str(run), "--out", str(run / name), *options], catch_exceptions=False
    )
    return run / name


def test_kittis_format_in_another_frame(run):
    from evo.tools import file_interface as files

    body = files.read_tum_trajectory_file(export(run, "a.txt")).poses_se3
    for frame in "base_link", ",".join(map(str, MOUNT)):
        path = export(run, "trajectory_base.txt", "--format", "kitti", "--frame", frame)
        poses = files.read_kitti_poses_file(path).poses_se3
        assert np.allclose(poses, body @ BODY_T_FRAME, atol=1e-5)
    with pytest.raises(InputError, match="knows base_link"):
        export(run, "a.txt", "--frame", "nose")


@pytest.mark.parametrize("name", ["trajectory.npz", "map.ply", "trajectory_front.tum", "rig.pgm"])
def test_a_runs_own_files_are_spared(run, name):
    with pytest.raises(InputError, match="own files"):
        export(run, name, "--format", "tum")
    assert (run / "trajectory.npz").read_bytes() == STORED.read_bytes()


@pytest.mark.parametrize("name", ["a.ply", "a.NPZ", "a.json", "a.png"])
def test_another_formats_suffix_is_refused(run, name):
    with pytest.raises(InputError, match="writes no"):
        export(run, name)
    assert export(run, name, "--format", "tum").exists()


def test_a_frames_rates_are_the_derivatives_of_its_pose():
    frame = MountedTrajectory(Trajectory.load(STORED), BODY_T_FRAME)
    s = frame.states(frame.start_ns + 12_345_678 + np.array([-10_000, 0, 10_000]))
    turned = rigid.vector_from_rotation(s.rotation[0].T @ s.rotation[2])
    assert np.allclose(turned / 2e-5, s.angular_velocity[1], atol=1e-4)
    for value, rate in (s.position, s.velocity), (s.velocity, s.acceleration):
        assert np.allclose((value[2] - value[0]) / 2e-5, rate[1], atol=1e-3)


def test_a_frames_jacobian_by_finite_differences(rng):
    rotation, rest = rigid.rotation_from_vector(rng.normal(size=3)), rng.normal(size=(5, 1, 3))

    def moved(step):
        quat = rigid.quat_from_rotation(rotation @ rigid.rotation_from_vector(step[None, :3]))
        body = States(quat, *(rest + step[3:].reshape(5, 1, 3)))
        frame = MountedTrajectory(
            SimpleNamespace(start_ns=0, end_ns=1, states=lambda _: body), BODY_T_FRAME
        )
        return frame.states([0]), frame.jacobians(body)[0]

    middle, jacobian = moved(np.zeros(18))
    for step, column in zip(1e-7 * np.eye(18), jacobian.T, strict=True):
        near = moved(step)[0]
        turn = rigid.vector_from_rotation(middle.rotation[0].T @ near.rotation[0])
        shifts = np.subtract(*(list(vars(each).values())[1:] for each in (near, middle)))
        assert np.allclose(np.r_[turn, shifts.ravel()] / 1e-7, column, atol=1e-5)


def test_the_base_is_found_through_the_lidar_where_tf_lacks_the_imu():
    links = [
        ("base_link", "laser", rigid.transform(np.eye(3), [0, 0, 1])),
        ("map", "base_link", np.eye(4)),
    ]
    raw, tree = encode_transforms(0, links, Composer("cdr")), FrameTree()
    tree.add(deserialize(raw, Topic("/tf_static", TF_MESSAGE)))
    summary = {
        "sensors": {"scan": {"frame": "laser"}},
        "lidar_mount": {"xyz_rpy": [2, 0, 0, 0, 0, 0]},
    }
    frames = frames_on_body(summary, tree, "imu", "scan")
    assert frames["base_link"] == [2, 0, -1, 0, 0, 0] and "map" not in frames


def test_a_batch_among_its_inputs_resumes_and_repeats_a_deleted_case(tmp_path, monkeypatch):
    ran = []

    def results(cases, out, *_):
        for name in cases:
            ran.append(out / name)
            (out / name).mkdir(exist_ok=True)
            (out / name / "map.ply").touch()
            yield name, {"status": "done"}

    monkeypatch.setattr(batch, "_results", results)
    monkeypatch.setattr(batch, "_write", lambda out, _: (out / "results.csv").touch())
    (tmp_path / "a.bag").touch()
    case, out = batch.Case((tmp_path,), (), load_settings(None), (), None, False), tmp_path / "out"
    batch.batch([case], out, None, 1)
    batch.batch([case, replace(case, inputs=(out,))], out, None, 1)
    assert len(ran) == 1
    (ran[0] / "map.ply").unlink()
    batch.batch([case], out, None, 1)
    assert ran == [ran[0]] * 2


def test_ctrl_c_while_a_library_loads(monkeypatch, capsys):
    def load():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError from None

    monkeypatch.setattr(main, "_run", load)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(SystemExit, match="130"):
        main.main()
    signal.signal(signal.SIGINT, before)
    assert capsys.readouterr().err == "Interrupted.\n"


def test_a_datum_off_the_earth():
    with pytest.raises(InputError, match="latitude"):
        load_settings(None, ["gnss.datum=200,10,0"])
