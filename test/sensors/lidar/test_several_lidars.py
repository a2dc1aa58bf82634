"""Several LiDARs on one body, and the MCD data set's layout."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from network import check_layout, poses_of
from support import (
    assert_close,
    assert_consistent,
    differences,
    estimate,
    gptr,
    random_states,
    rmse,
    save_ply,
)

from gptr_ros import InputError
from gptr_ros.cli.run import Request, run
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.files.settings import load_settings
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages.serialization import Composer
from gptr_ros.messages.tf import transform_of
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.rig.mcd import read_mounts
from gptr_ros.sensors.lidar import mounts
from gptr_ros.simulation import room, scenes
from gptr_ros.simulation.batches import Case
from gptr_ros.simulation.instruments import AVIA, SPINNING_32
from gptr_ros.simulation.mcd import mcd
from gptr_ros.simulation.motions import Motion
from gptr_ros.simulation.rigs import BACK_TO_BACK, RigScenario, slipping, two_lidars
from gptr_ros.simulation.scenarios import EPOCH_NS, hall, sample_truth, vehicle
from gptr_ros.trajectory import state

NEVER = 99, 99


def own_errors(rig, out, aligned=False, skip=2.0):
    errors = []
    for lidar in rig.first, *rig.others:
        name = lidar.layout.cloud_topic[1:].replace("/", "_")
        found = read_poses(out / f"trajectory_{name}.tum").rows(slice(round(100 * skip), None))
        errors.append(
            compare_poses(found, sample_truth(lidar.lidar_motion, lidar.duration)).rmse(aligned)
        )
    return errors


def assert_mount(found, true, degrees=0.3, metres=0.01):
    error = rigid.difference(
        found if np.ndim(found) == 2 else rigid.transform_from_xyz_rpy(found), true
    )
    assert np.degrees(np.linalg.norm(error[:3])) < degrees and np.linalg.norm(error[3:]) < metres, (
        error
    )


@pytest.mark.long
def test_a_slip_is_followed_and_named(tmp_path, caplog):
    rig = two_lidars(seed=1, duration=9, imu=False, slip=(3.53, 6.2))
    rig.write(tmp_path / "bag")
    settings = load_settings(
        None, [f"lidar.map={save_ply(tmp_path / 'm.ply', rig.first.survey())}"]
    )
    result = run(
        Request([tmp_path / "bag"], tmp_path, settings, initial_poses=rig.start_poses(0.1, 5))
    )
    assert np.less(own_errors(rig, tmp_path), [0.015, 0.025]).all()
    times_ns, found, sigmas = result.journal.mount("rear_lidar")
    rows = np.searchsorted((times_ns - EPOCH_NS) / 1e9, [3, 5.5, 8.2])
    for row, true in zip(rows, rig.mount(np.array([3, 5.5, 8.2])), strict=True):
        assert_mount(found[row], true)
        assert (np.abs(rigid.difference(found[row], true)) < 4 * sigmas[row]).all()
    assert caplog.text.count("rear_lidar has slipped") == 2
    assert "The mount of rear_lidar" in (tmp_path / "report.html").read_text()


def test_a_slip_of_the_first_lidar_is_followed_too(tmp_path):
    body, knocked = (
        hall(seed=2, duration=5, imu=False),
        rigid.transform_from_xyz_rpy([0.05, 0, 0, 0, 2, 0]),
    )
    first = replace(body, motion=slipping(body.motion, np.eye(4), knocked, (3, 99)))
    rig = RigScenario(first).with_lidar(
        "rear", AVIA, slipping(body.motion, BACK_TO_BACK, BACK_TO_BACK, NEVER)
    )
    rig.write(tmp_path / "bag")
    summary = estimate(tmp_path / "bag", tmp_path, initial_poses=rig.start_poses())
    assert max(own_errors(rig, tmp_path)) < 0.015
    assert_mount(summary["mounts"]["rear"]["xyz_rpy"], rig.mount(np.array([4.9]))[0])


@pytest.mark.long
def test_three_makes_and_rates_with_no_mounts_and_no_map(tmp_path):
    rig = two_lidars(seed=3, duration=6, slip=NEVER)
    side = rigid.transform_from_xyz_rpy([0.1, 0.3, 0.1, 70, 10, 95])
    fast = replace(
        SPINNING_32, firings=256, period=0.05, aim=lambda t, lines: SPINNING_32.aim(2 * t, lines)
    )
    rig = rig.with_lidar(
        "side", fast, slipping(rig.first.lidar_motion, side, side, NEVER), "velodyne"
    )
    rig.write(tmp_path / "bag")
    summary = estimate(tmp_path / "bag", tmp_path)
    assert rmse(summary) < 0.01 and max(own_errors(rig, tmp_path, aligned=True, skip=0)) < 0.01
    for name, true in ("rear_lidar", BACK_TO_BACK), ("side", side):
        assert_mount(summary["mounts"][name]["xyz_rpy"], true)
        assert summary["sensors"][name]["found"]["mount_from"] == "the motions"


def test_either_lidar_may_stop_and_rejoin(tmp_path):
    rig = two_lidars(seed=4, duration=9, imu=False, slip=NEVER)
    cuts = {"/livox/lidar": (3, 4.5), "/rear/lidar": (6, 7.5)}
    messages = sorted(
        (m for stream in rig.streams(Composer("cdr")) for m in stream), key=lambda m: m[0]
    )
    kept = (
        m
        for m in messages
        if np.searchsorted(cuts.get(m[1].name, NEVER), (m[0] - EPOCH_NS) / 1e9) != 1
    )
    write_bag(tmp_path / "bag", kept)
    summary = estimate(tmp_path / "bag", tmp_path, "lidars.rear_lidar.mount=-0.25,0,-0.1,0,3,177")
    assert max(own_errors(rig, tmp_path, aligned=True)) < 0.015
    assert all(sensor["counts"]["used"] > 70_000 for sensor in summary["sensors"].values())


@pytest.mark.long
def test_a_straight_drive_without_overlap_flags_what_it_cannot_show(tmp_path, caplog):
    """The second LiDAR is said to be 200 m up, so nothing that it sees is in the first's map."""
    car = vehicle(seed=5, duration=5, imu=False)
    road = Motion(
        lambda t: (
            np.tile(np.eye(3), (len(t), 1, 1)),
            np.outer(t, [6, 0, 0]) + np.array([0, 0, 1.9]),
        )
    )
    town = scenes.town(np.random.default_rng(5), road.poses(np.arange(-6, 12, 0.1))[1])
    car = replace(car, motion=road, scene=town, lidar=replace(SPINNING_32, reach=40.0))
    rig = RigScenario(car).with_lidar("rear", car.lidar, road, "ouster")
    rig.write(tmp_path / "bag")
    summary = estimate(tmp_path / "bag", tmp_path, "lidars.rear.mount=0,0,200,0,0,0")
    assert sum("shift" in direction for direction in summary["mounts"]["rear"]["unobservable"]) == 3
    assert min(summary["mounts"]["rear"]["sigma_m"]) > 0.05
    assert "has not shown the mount of rear" in caplog.text


def test_a_lidar_whose_mount_is_never_found_is_named(tmp_path, caplog):
    two_lidars(seed=1, duration=1).write(tmp_path / "bag")
    assert rmse(estimate(tmp_path / "bag", tmp_path)) < 0.01
    assert (
        "rear_lidar was not used" in caplog.text
        and not (tmp_path / "trajectory_rear_lidar.tum").exists()
    )


def hand_eye(rng, axes, noise):
    body = rng.normal(size=(40, 6)) * [*np.multiply(axes, 0.4), 0.5, 0.5, 0.5 * axes[0]]
    mount = rigid.transform_from_xyz_rpy([0.3, -0.2, 0.4, 100, -30, 160])
    moves = [
        rigid.invert(mount) @ rigid.transform(rigid.rotation_from_vector(s[:3]), s[3:]) @ mount
        for s in body
    ]
    own = np.array([rigid.difference(move, np.eye(4)) for move in moves])
    return mount, mounts.from_motions(
        body, own + noise * rng.normal(size=own.shape) * mounts._MOTION_SIGMA, None
    )


def test_hand_eye_covers_its_errors(rng):
    white = []
    for _ in range(150):
        mount, found = hand_eye(rng, [1, 1, 1], 0.7)
        white.append(
            np.linalg.cholesky(found.information).T @ rigid.difference(found.body_T_lidar, mount)
        )
    assert_consistent(
        np.array(white) / 0.7, np.eye(6) * 0.75, 0.45
    )  # the robust weights err on the safe side


def test_turning_about_one_axis_hides_the_shift_along_it(rng):
    mount, found = hand_eye(rng, [0, 0, 1], 0.1)
    assert found.unobservable() == ["shift along (0, 0, 1)"]
    assert np.abs(rigid.difference(found.body_T_lidar, mount)[:5]).max() < 0.01


def test_the_jacobians_of_a_mount(rng):
    poses, planes = random_states(rng, 5)[:, :4], rng.normal(size=(5, 4))
    alignment, mount = (
        mounts.ScanAlignment(rng.normal(size=(5, 3)), poses, lambda *_: planes),
        state.pose_of(poses[0]),
    )
    numeric = differences(
        lambda d: alignment._linearize(mounts.nudged(mount, d), np.zeros(5))[1], 6
    )
    assert_close(alignment._linearize(mount, np.zeros(5))[0], numeric)
    body = mounts.steps(poses, 1)
    moves = [
        rigid.invert(mount) @ rigid.transform(rigid.rotation_from_vector(s[:3]), s[3:]) @ mount
        for s in body
    ]
    own = np.array([rigid.difference(move, np.eye(4)) for move in moves])
    numeric = differences(lambda d: mounts.mismatches(body, own, mounts.nudged(mount, d)), 6)
    assert_close(mounts.by_steps(body, mount), numeric)


@pytest.mark.long
@pytest.mark.parametrize("one_sided", [True, False])
def test_the_fastest_row_of_table_iii(tmp_path, one_sided):
    rig = room.figure_of_eight(0.95, one_sided, seed=1)
    rig.write(tmp_path / "bag")
    survey = save_ply(tmp_path / "m.ply", rig.first.survey())
    summary = estimate(
        tmp_path / "bag", tmp_path, f"lidar.map={survey}", initial_poses=rig.start_poses(0.1, 5)
    )
    assert max(own_errors(rig, tmp_path, skip=room.SCORED_FROM)) < 0.01
    assert abs(summary["parameters"]["lidar_1_range_offset"]["value"][0] + 0.04 * one_sided) < 0.005


def test_the_lidar_batch_has_the_bias_of_its_noise_at_most():
    assert 0.002 < room.batch_rmse(Case("non-split", 1.5, 0.1, "se3", "exact")) < 0.04


def test_each_lidar_may_have_settings_of_its_own():
    settings = load_settings("mcd", ["lidars.Rear.min_range=3", "lidar.mount=1,0,0,0,0,0"])
    rear, ouster = (
        settings.of_lidar("r1_rear", first=False),
        settings.of_lidar("os_cloud_node_points", first=True),
    )
    assert (rear.min_range, rear.mount, rear.time_offset) == (3, (), 0)
    assert (ouster.min_range, ouster.time_offset) == (1.5, -0.1)
    for wrong, cause in (
        ("lidars.a.mont=1", "Did you mean lidar.mount"),
        ("lidars.a.map=x", "cannot differ"),
    ):
        with pytest.raises(InputError, match=cause):
            load_settings(None, [wrong])


def test_mcds_calibration_by_topic_or_by_name(tmp_path):
    entries = {
        "front": {"T": BACK_TO_BACK.round(3).tolist(), "rostopic": "/a"},
        "os_imu": {"T": np.eye(4).tolist()},
    }
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"body": entries | {"livox": {"T": [1, 2]}}}))
    assert_close(read_mounts(tmp_path / "c.yaml", ["/a", "/os_cloud_node/imu"])["/a"], BACK_TO_BACK)
    for topic, cause in ("/b", "no mount for /b"), ("/livox/lidar", "not a rigid transform"):
        with pytest.raises(InputError, match=cause):
            read_mounts(tmp_path / "c.yaml", [topic])


@pytest.fixture(scope="module")
def sequence(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mcd")
    mcd(seed=1, duration=3, moving=True).write(folder)
    return folder


def test_mcd_from_its_bags(sequence, tmp_path):
    options = (
        "--calibration",
        sequence / "calibration.yaml",
        "--ground-truth",
        sequence / "pose_inW.csv",
    )
    done = gptr(
        "run",
        *sequence.glob("*.bag"),
        "--config",
        "mcd",
        *options,
        "--out",
        tmp_path,
        "--no-report",
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert rmse(summary) < 0.01 and list(summary["sensors"]) == [
        "os_cloud_node_points",
        "livox_lidar",
        "vn100_imu",
    ]
    assert summary["trajectory"]["start_ns"] == EPOCH_NS
    assert summary["sensors"]["livox_lidar"]["counts"]["used"] > 20_000


@pytest.mark.long
def test_mcd_over_dds(sequence, network):
    node = network.node(
        "lidar_node", config="mcd", rig__calibration=sequence / "calibration.yaml", interfaces=True
    )
    topics = [f"/gptr/{name}" for name in ("odometry", "path", "cloud", "map", "markers")]
    probe = network.probe(*topics, "/tf", "/diagnostics", interfaces=True)
    # The Livox is discovered before the Ouster, which the preset still makes the first LiDAR.
    others = "/os_cloud_node/points,/vn100/imu"
    network.node("replay_node", bag=sequence, ignore=others, paused=True, clock=False)
    node.wait_for("Subscribed to /livox/lidar")
    network.node("replay_node", bag=sequence, wait=True, rate=0.25).finish()
    counts, scenario = probe.diagnostics(), mcd(seed=1, duration=3, moving=True)
    assert [counts[f"{topic} messages"] for topic in ("/os_cloud_node/points", "/livox/lidar")] == [
        30,
        30,
    ]
    assert (
        counts["dropped scans"] == counts["resets"] == 0
        and counts["/livox/lidar mount sigma (m)"] < 0.03
    )
    assert (
        compare_poses(poses_of(probe["/gptr/odometry"]), scenario.body.truth).rmse(aligned=True)
        < 0.05
    )
    link = [
        t
        for message in probe["/tf"]
        for t in message.transforms
        if t.child_frame_id == "livox_frame"
    ][-1]
    true = read_mounts(sequence / "calibration.yaml", ["/livox/lidar"])["/livox/lidar"]
    assert link.header.frame_id == "imu"
    assert_mount(transform_of(link), true, metres=0.05)
    assert {len(cloud.fields) for cloud in probe["/gptr/cloud"]} == {7} and len(
        probe["/gptr/cloud"]
    ) > 35
    check_layout("mcd.rviz", probe, topics)
    node.interrupt()


@pytest.mark.real_data
def test_mcd_with_the_real_calibration_file(sequence, data, tmp_path):
    real = data / "formats" / "calibration" / "mcd_hhs_calib.yaml"
    summary = estimate(
        sequence,
        tmp_path,
        f"rig.calibration={real}",
        config="mcd",
        ground_truth=str(sequence / "pose_inW.csv"),
    )
    assert rmse(summary) < 0.01 and summary["sensors"]["livox_lidar"]["counts"]["used"] > 20_000
