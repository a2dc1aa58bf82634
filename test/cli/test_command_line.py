import json
import os
import shutil
import signal
import subprocess
import sys
import time
import venv
from pathlib import Path

import numpy as np
import pytest
import yaml
from evo.core import metrics, sync
from evo.tools import file_interface
from matplotlib.image import imread
from mcap.reader import make_reader
from support import assert_close, estimate, gptr, rmse

from gptr_ros import Trajectory
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.messages.poses import pose_values
from gptr_ros.messages.serialization import Topic, deserialize
from gptr_ros.simulation.scenarios import truth_path
from gptr_ros.tables.point_files import read_points

OUTPUTS = {
    "trajectory.tum",
    "online.tum",
    "trajectory.npz",
    "summary.json",
    "report.html",
    "map.ply",
    "rays.npz",
}


@pytest.fixture(scope="module")
def out(hall_bag, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    done = gptr("run", hall_bag, "--out", folder, "--ground-truth", "/ground_truth")
    assert (done.returncode, done.stderr) == (0, "")
    assert "Using /livox/imu" in done.stdout and "real time" in done.stdout
    return folder


def test_every_output_is_written(out):
    assert {path.name for path in out.iterdir()} == OUTPUTS
    poses = read_poses(out / "trajectory.tum")
    assert poses.times_ns[0] == 1_700_000_000 * 10**9
    assert np.diff(poses.times_ns).tolist() == [10**7] * 600
    assert len(read_poses(out / "online.tum").times_ns) > 50
    report = (out / "report.html").read_text()
    assert report.count("<img") == 6 and 'src="http' not in report
    assert report.index("Health: ok") < report.index("<table") < report.index("<canvas")


def test_evo_finds_the_error_that_the_summary_states(out, hall_bag):
    truth, found = map(
        file_interface.read_tum_trajectory_file, (truth_path(hall_bag), out / "trajectory.tum")
    )
    truth, found = sync.associate_trajectories(truth, found)
    found.align(truth)
    ape = metrics.APE(metrics.PoseRelation.translation_part)
    ape.process_data((truth, found))
    stated = rmse(json.loads((out / "summary.json").read_text()))
    assert ape.get_statistic(metrics.StatisticsType.rmse) == pytest.approx(stated, rel=0.01)


def test_truth_does_not_change_the_estimate_and_an_earlier_result_is_kept(out, hall_bag, tmp_path):
    (tmp_path / "trajectory.tum").write_text("precious")
    assert gptr("run", hall_bag, "--out", tmp_path, "--no-report").returncode == 0
    assert (tmp_path / "trajectory.tum").read_text() == (out / "trajectory.tum").read_text()
    assert (tmp_path / "previous-1" / "trajectory.tum").read_text() == "precious"
    assert not (tmp_path / "report.html").exists()


def test_export(out, tmp_path):
    assert gptr("export", out / "trajectory.npz").stdout == (out / "trajectory.tum").read_text()
    gptr(
        "export",
        out / "trajectory.npz",
        "--format",
        "euroc",
        "--times",
        out / "online.tum",
        "--out",
        tmp_path / "e.csv",
    )
    poses, trajectory = read_poses(tmp_path / "e.csv"), Trajectory.load(out / "trajectory.npz")
    assert_close(poses.quats_xyzw, trajectory.states(poses.times_ns).quat_xyzw)

    gptr("export", out / "trajectory.npz", "--rate", 2, "--covariance", "--out", tmp_path / "c.csv")
    table = np.genfromtxt(tmp_path / "c.csv", delimiter=",", names=True)
    times = trajectory.start_ns + np.arange(13) * 500_000_000
    np.testing.assert_allclose(table["vy"], trajectory.states(times).velocity[:, 1])
    np.testing.assert_allclose(table["cov_x_vx"], trajectory.covariances(times)[:, 3, 9])
    np.testing.assert_allclose(table["sigma_z"] ** 2, table["cov_z_z"])


def test_export_for_foxglove(out, tmp_path):
    assert gptr("export", out, "--rate", 2, "--out", tmp_path / "run.mcap").returncode == 0
    found = {}
    with (tmp_path / "run.mcap").open("rb") as file:
        for schema, channel, message in make_reader(file).iter_messages():
            topic = Topic(channel.topic, schema.name, "cdr", 0, schema.data.decode())
            found.setdefault(topic.name, []).append(deserialize(message.data, topic))
    trajectory = Trajectory.load(out / "trajectory.npz")
    assert len(found["/tf"]) == len(found["/gptr/odometry"]) == 13
    end = trajectory.start_ns + 6 * 10**9
    assert_close(
        pose_values(found["/gptr/path"][0].poses[-1])[:3], trajectory.states([end]).position[0]
    )
    sigma = found["/gptr/sigma/position"][-1].vector.z
    assert sigma**2 == pytest.approx(trajectory.covariances([end])[0, 5, 5], rel=1e-6, abs=0)
    assert found["/gptr/map"][0].width == len(read_points(out / "map.ply"))


@pytest.mark.parametrize("has_rays", [True, False])
def test_export_for_nav2(out, tmp_path, has_rays):
    """The hall is 20 m by 16 m, and has furniture."""
    if not has_rays:
        out = shutil.copytree(out, tmp_path / "old", ignore=shutil.ignore_patterns("rays.npz"))
    assert gptr("export", out, "--out", tmp_path / "grid.yaml").returncode == 0
    grid = yaml.safe_load((tmp_path / "grid.yaml").read_text())
    darkness = 1 - imread(tmp_path / grid["image"])[::-1].T / 255
    free, occupied = darkness < grid["free_thresh"], darkness > grid["occupied_thresh"]
    assert 150 < free.sum() * grid["resolution"] ** 2 < 320 and occupied.sum() > 72 / 0.05
    path = read_poses(out / "trajectory.tum").positions[:, :2]
    assert free[tuple(((path - grid["origin"][:2]) / grid["resolution"]).astype(int).T)].all()
    assert not (free | occupied)[0].any()


def test_an_initial_pose_places_the_world(hall_bag, tmp_path):
    estimate(
        hall_bag, tmp_path, ignored=["/livox/imu"], initial_poses=["livox_lidar=1,2,3,10,20,30"]
    )
    _, positions, quats = read_poses(tmp_path / "trajectory.tum")
    first = rigid.transform(rigid.rotation_from_quat(quats[0]), positions[0])
    assert_close(rigid.xyz_rpy_from_transform(first), [1, 2, 3, 10, 20, 30])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("absent.bag", None, "does not exist"),
        ("empty.bag", b"", "Cannot read"),
        ("noise.mcap", bytes(range(256)), "Cannot read"),
        ("noise.db3", bytes(range(256)), "Cannot read"),
        ("notes.txt", b"hello", "not a recording"),
        ("scans/1.pcd", b"hello", "not a readable PCD"),
    ],
)
def test_an_unreadable_input_gets_one_line_and_status_2(tmp_path, name, content, cause):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    if content is not None:
        (tmp_path / name).write_bytes(content)
    done = gptr("run", tmp_path / name.split("/")[0], "--out", tmp_path / "out")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert cause in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--config", "mid630"], "mid360"),
        (["--ignore", "/livox/lidar"], "Nothing here can locate"),
        (["--set", "lidar.topic=/points"], "/livox/lidar"),
        (["--ground-truth", "/livox/imu"], "Name a topic of poses"),
        (["--initial-pose", "1,2,3"], "X,Y,Z,ROLL,PITCH,YAW"),
    ],
)
def test_a_bad_option_names_its_cause(hall_bag, tmp_path, options, cause):
    done = gptr("run", hall_bag, "--out", tmp_path, *options)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert cause in done.stderr


@pytest.mark.real_data
def test_raw_packets_are_refused_with_the_remedy(data, tmp_path):
    done = gptr("run", data / "formats" / "velodyne_vlp16_packets", "--out", tmp_path)
    assert done.returncode == 2 and "raw packets" in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_what_was_estimated_outlasts_an_interruption(hall_bag, tmp_path, number):
    command = [
        sys.executable,
        "-m",
        "gptr_ros",
        "run",
        hall_bag,
        "--out",
        tmp_path,
        "--set",
        "lidar.points_per_second=200000",
    ]
    with subprocess.Popen(command) as process:
        online = tmp_path / "online.tum"
        while process.poll() is None and not (
            online.exists() and online.read_text().count("\n") > 3
        ):
            time.sleep(0.005)
        process.send_signal(number)
    assert 50 < len(read_poses(tmp_path / "trajectory.tum").times_ns) < 600
    if number == signal.SIGINT:
        assert {path.name for path in tmp_path.iterdir()} == OUTPUTS
        assert json.loads((tmp_path / "summary.json").read_text())["status"] == "interrupted"


@pytest.mark.long
def test_a_built_wheel_compiles_once_runs_the_demo_and_finds_its_presets(tmp_path):
    """In an environment of its own, which borrows only the dependencies from this one."""
    root, prefix = Path(__file__).parents[2], tmp_path / "env"
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, root],
        check=True,
        capture_output=True,
    )
    venv.create(prefix)
    install = [
        sys.executable,
        "-m",
        "pip",
        "--python",
        prefix / "bin" / "python",
        "install",
        "--no-deps",
    ]
    subprocess.run([*install, *tmp_path.glob("*.whl")], check=True, capture_output=True)
    (next(prefix.glob("lib/*/site-packages")) / "borrowed.pth").write_text(
        str(Path(np.__file__).parents[1])
    )

    def installed(*arguments):
        environment = os.environ | {"GPTR_CACHE": str(tmp_path / "cache"), "PYTHONPATH": ""}
        return subprocess.run(
            [prefix / "bin" / "gptr", *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )

    assert installed("demo", "--out", "demo").stderr.count("Compiling") == 1
    compiled = sorted((tmp_path / "cache").rglob("*"))
    assert not [path for path in compiled if "se3" in path.name or "reprojection" in path.name]
    installed("simulate", "vehicle", "--duration", "0.6", "--out", "v.bag")
    assert installed("run", "v.bag", "--out", "v", "--no-report").stderr == ""
    assert sorted((tmp_path / "cache").rglob("*")) == compiled
    summary = json.loads((tmp_path / "demo" / "summary.json").read_text())
    assert rmse(summary) < 0.01 and summary["settings"]["lidar"]["mount"]
