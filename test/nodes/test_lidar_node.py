"""lidar_node and replay_node as real processes over real DDS. Latencies are in benchmarks/live.py."""

import heapq
import json
import struct
import sys
from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest
from network import ROOT, check_layout, poses_of, twists_of, wait_until
from support import assert_close

from gptr_ros import Trajectory
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.files.settings import schema
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages import serialization
from gptr_ros.messages.clouds import POINT_CLOUD, decode_cloud
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms, transform_of
from gptr_ros.report.accuracy import compare_poses, compare_trajectory
from gptr_ros.simulation.scenarios import EPOCH_NS, hall, sample_truth, truth_path

OUTPUTS = [f"/gptr/{name}" for name in ("odometry", "path", "cloud", "map", "markers", "grid")]


def seconds(poses):
    return (poses.times_ns - EPOCH_NS) / 1e9


def records_of(message):
    return decode_cloud(
        serialization.Composer("cdr").serialize(message), serialization.Topic("", POINT_CLOUD)
    ).records


def test_every_output_with_no_parameters(network, hall_bag):
    node = network.node("lidar_node").wait_for("Waiting for a point cloud")
    probe = network.probe(*OUTPUTS, "/diagnostics")
    network.node("replay_node", bag=hall_bag, wait=True).finish()
    counts, scenario = probe.diagnostics(), hall(seed=1, duration=6, moving=True)
    assert [
        counts[f"/livox/{key}"]
        for key in ("lidar messages", "imu messages", "lidar lost", "imu lost")
    ] == [60, 1201, 0, 0]
    assert counts["dropped scans"] == counts["resets"] == 0
    assert "tracking" in [report.status[0].message for report in probe["/diagnostics"]]
    assert node.output.count("TF is off") == 1

    odometry = probe["/gptr/odometry"]
    poses = poses_of(odometry)
    assert {(m.header.frame_id, m.child_frame_id) for m in odometry} == {("odom", "livox_frame")}
    assert np.median(np.diff(poses.times_ns)) <= 1e7 and (np.diff(poses.times_ns) > 0).all()
    comparison = compare_poses(poses, scenario.truth)
    assert comparison.rmse(aligned=True) < 0.04
    omega, velocity, _ = scenario.motion.rates(seconds(poses))
    in_child = np.einsum("nji,nj->ni", scenario.motion.poses(seconds(poses))[0], velocity)
    assert np.sqrt(np.mean((twists_of(odometry) - np.hstack([in_child, omega])) ** 2)) < 0.05
    for part in odometry[-1].pose, odometry[-1].twist:
        assert (
            0 < np.linalg.eigvalsh(part.covariance.reshape(6, 6))[0] < part.covariance.max() < 0.01
        )

    # Placed by the true pose at its one stamp, a cloud that was swung at up to 4 rad/s has flat walls.
    assert len(probe["/gptr/cloud"]) > 30
    for cloud in probe["/gptr/cloud"][-10:]:
        records = records_of(cloud)
        assert records.dtype.names == ("x", "y", "z", "intensity", "tag", "line", "timestamp")
        assert cloud.header.frame_id == "livox_frame" and (records["intensity"] == 80).all()
        (rotation,), (position,) = scenario.motion.poses(
            np.array([serialization.stamp_of(cloud) - EPOCH_NS]) / 1e9
        )
        world = np.column_stack([records[axis] for axis in "xyz"]) @ rotation.T + position
        assert (np.abs(world - [0, 0, 2.5]) < [10.12, 8.12, 2.62]).all()

    assert (
        compare_poses(poses_of(probe["/gptr/path"][-1].poses), scenario.truth).rmse(aligned=True)
        < 0.04
    )
    assert len(records_of(probe["/gptr/map"][-1])) > 2000
    assert len(probe["/gptr/markers"][-1].markers[0].points) > 2
    wait_until(
        lambda: [m for m in probe["/gptr/grid"] if serialization.stamp_of(m) > EPOCH_NS + 5e9]
    )
    grid = probe["/gptr/grid"][-1]
    cells, corner = np.reshape(grid.data, (grid.info.height, -1)).T, grid.info.origin.position
    assert grid.header.frame_id == "odom" and grid.info.resolution == pytest.approx(0.05)
    assert 200 < (cells == 0).sum() * 0.05**2 < 320 and (cells == 100).sum() > 72 / 0.05
    assert not cells[
        tuple(((poses.positions[:, :2] - [corner.x, corner.y]) / 0.05).astype(int).T)
    ].any()
    check_layout("lidar.rviz", probe, OUTPUTS)
    described = probe.ask("parameters", "/lidar_node")
    assert all(described[key] == field.description for key, field in schema())
    node.interrupt()


def test_livox_custom_messages_and_a_base_frame_from_tf(network):
    scenario, composer = (
        hall(seed=2, duration=5, layout="livox-custom"),
        serialization.Composer("cdr"),
    )
    base_T_imu = rigid.transform_from_xyz_rpy([0.4, 0.1, 0.3, 0, 20, 90])
    mount = encode_transforms(EPOCH_NS, [("base_link", "livox_frame", base_T_imu)], composer)
    streams = [
        [(EPOCH_NS, serialization.Topic("/tf_static", TF_MESSAGE), mount)],
        *scenario.streams(composer),
    ]
    write_bag(network.folder / "bag", heapq.merge(*streams, key=itemgetter(0)))

    node = network.node("lidar_node", interfaces=True, config="mid360", use_sim_time=True)
    probe = network.probe("/gptr/odometry", "/tf", "/gptr/cloud", interfaces=True)
    network.node("replay_node", bag="bag", wait=True, interfaces=True).finish()
    node.interrupt()
    assert "livox_ros_driver2/msg/CustomMsg" in node.output and "TF is off" not in node.output

    odometry, imu_T_base = probe["/gptr/odometry"], rigid.invert(base_T_imu)
    base, poses = scenario.motion.mounted(imu_T_base[:3, :3], imu_T_base[:3, 3]), poses_of(odometry)
    assert compare_poses(poses, sample_truth(base, 5)).rmse(aligned=True) < 0.02
    in_child = np.einsum("nji,nj->ni", base.poses(seconds(poses))[0], base.rates(seconds(poses))[1])
    assert np.sqrt(np.mean((twists_of(odometry)[:, :3] - in_child) ** 2)) < 0.03
    link = next(
        m.transforms[0]
        for m in probe["/tf"]
        if serialization.stamp_of(m.transforms[0]) == poses.times_ns[-9]
    )
    assert (link.header.frame_id, link.child_frame_id) == ("odom", "base_link")
    assert_close(transform_of(link), transform_of(odometry[-9]))
    assert probe["/gptr/cloud"][-1].header.frame_id == "livox_frame"
    assert {"reflectivity", "tag", "line"} < set(records_of(probe["/gptr/cloud"][-1]).dtype.names)


def test_a_ros1_bag_of_a_vendors_type_best_effort_without_an_imu_in_a_namespace(network, hall_bag):
    """Another robot plays in the root namespace meanwhile."""
    scenario = hall(seed=3, duration=5, layout="livox-custom", imu=False)
    scenario.write(network.folder / "old.bag")
    mine = "-r", "__ns:=/one"
    network.node("replay_node", bag=hall_bag, paused=True, clock=False).wait_for("Playing")
    node, probe = (
        network.node("lidar_node", *mine),
        network.probe("/one/gptr/odometry"),
    )
    network.node("replay_node", *mine, bag="old.bag", wait=True, best_effort=True).finish()
    assert node.output.count("Subscribed") == 1
    assert "/one/livox/lidar (sensor_msgs/msg/PointCloud2, best effort)" in node.output
    odometry = probe["/one/gptr/odometry"]
    assert (odometry[0].header.frame_id, odometry[0].child_frame_id) == (
        "one/odom",
        "one/livox_frame",
    )
    assert np.median(np.diff(poses_of(odometry).times_ns)) <= 1e7
    assert compare_poses(poses_of(odometry), scenario.truth).rmse(aligned=True) < 0.08


def test_bad_and_late_messages_are_counted_and_only_the_loop_resets(network):
    scenario = hall(seed=4, duration=4)
    imu, clouds, _ = map(list, scenario.streams(serialization.Composer("cdr")))
    clouds[15] = (*clouds[15][:2], clouds[15][2][:5000])
    imu[400] = (*imu[400][:2], imu[400][2][:40])
    clouds.insert(30, (*clouds[29][:2], clouds[5][2]))
    write_bag(network.folder / "bag", heapq.merge(imu, clouds, key=itemgetter(0)))

    node = network.node("lidar_node", "-r", "points:=/livox/lidar", use_sim_time=True)
    probe = network.probe("/gptr/odometry", "/gptr/grid", "/diagnostics")
    replay = network.node("replay_node", bag="bag", wait=True, loop=True)
    node.wait_for("gone back in time", times=2)
    replay.interrupt()
    counts, poses = probe.diagnostics(), poses_of(probe["/gptr/odometry"])
    assert (counts["resets"], counts["/livox/lidar malformed"], counts["/livox/imu malformed"]) == (
        2,
        2,
        2,
    )
    grid_stamps = np.array([serialization.stamp_of(grid) for grid in probe["/gptr/grid"]])
    assert (grid_stamps > EPOCH_NS).all() and (np.diff(grid_stamps) < 0).any()
    ends = [*np.flatnonzero(np.diff(poses.times_ns) < 0) + 1, None]
    for lap in slice(ends[0]), slice(ends[0], ends[1]):
        assert seconds(poses.rows(lap))[-1] > 3.5
        assert compare_poses(poses.rows(lap), scenario.truth).rmse(aligned=True) < 0.04
    node.interrupt()


def test_reset_and_save_while_data_flows(network, hall_bag):
    node, probe = network.node("lidar_node", config="mid360"), network.probe("/gptr/odometry")
    assert probe.ask("trigger", "/gptr/save") == [
        False,
        "There is no estimate yet: too few measurements have arrived.",
    ]
    replay = network.node(
        "replay_node", bag=hall_bag, wait=True, paused=True, start=0.5, rate=0.7
    ).wait_for("Playing")
    assert not probe["/gptr/odometry"]
    probe.ask("trigger", "/replay_node/resume")
    wait_until(lambda: len(probe["/gptr/odometry"]) > 100)
    assert probe.ask("trigger", "/gptr/reset")[0]
    before = len(probe["/gptr/odometry"])
    wait_until(lambda: len(probe["/gptr/odometry"]) > before + 100)
    saved, folder = probe.ask("trigger", "/gptr/save")
    replay.finish()
    node.interrupt()

    assert saved and {path.name for path in Path(folder).iterdir()} == {
        "trajectory.tum",
        "trajectory.npz",
        "map.ply",
        "rays.npz",
        "summary.json",
        "online.tum",
    }
    assert (
        json.loads(Path(folder, "summary.json").read_text())["sensors"]["livox_imu"]["counts"][
            "used"
        ]
        > 100
    )
    trajectory = Trajectory.load(Path(folder, "trajectory.npz"))
    assert trajectory.start_ns > EPOCH_NS + 1.3e9
    assert (
        compare_trajectory(trajectory, read_poses(truth_path(hall_bag))).rmse(aligned=True) < 0.01
    )
    assert_close(trajectory.knots.position[0], 0, 0.02)


def test_overload_thins_points_and_drops_no_imu_sample(network, hall_bag):
    script = ROOT / "test" / "ros" / "slow_lidar_node.py"
    node = network.start(sys.executable, script, "--ros-args", "-p", "node.autosave:=false")
    node.wait_for("Waiting for a point cloud")
    probe = network.probe("/diagnostics")
    network.node("replay_node", bag=hall_bag, wait=True, keep_step=False).finish()
    wait_until(lambda: probe.diagnostics().get("/livox/imu messages") == 1201)
    counts = probe.diagnostics()
    assert counts["/livox/lidar thinned scans"] > 0
    assert (
        counts["/livox/lidar messages"] + counts["dropped scans"] + counts["/livox/lidar lost"]
        == 60
    )
    assert "overloaded" in node.output
    node.interrupt()


@pytest.mark.parametrize(
    ("executable", "parameters", "cause"),
    [
        ("lidar_node", {"trajectory__grup": "se3"}, "Did you mean trajectory.group"),
        ("lidar_node", {"window__lag": -1}, "window.lag cannot be -1"),
        ("replay_node", {"bag": "absent.bag"}, "does not exist"),
    ],
)
def test_a_bad_parameter_names_its_cause(network, executable, parameters, cause):
    node = network.node(executable, **parameters)
    assert node.popen.wait(120) == 2
    assert cause in node.output and "Traceback" not in node.output


@pytest.mark.alone
@pytest.mark.long
def test_a_node_that_is_compiling_says_so(network, monkeypatch):
    monkeypatch.setenv("GPTR_CACHE", str(network.folder / "cache"))
    probe, node = network.probe("/diagnostics"), network.node("lidar_node")
    wait_until(lambda: "kernels compiled" in probe.diagnostics())
    assert "compiling" in probe["/diagnostics"][-1].status[0].message
    node.interrupt()


def test_steps_of_the_clocks_neither_reset_nor_harm_it(network):
    def stepped(messages, size_ns):
        for time_ns, topic, raw in messages:
            stamp_ns = serialization.read_header(raw, "cdr").stamp_ns
            stamp_ns += size_ns * (stamp_ns >= EPOCH_NS + 4e9)
            yield time_ns, topic, raw[:4] + struct.pack("<iI", *divmod(stamp_ns, 10**9)) + raw[12:]

    scenario = hall(seed=4, duration=6, layout="ouster")
    imu, clouds, _ = scenario.streams(serialization.Composer("cdr"))
    streams = stepped(imu, -15 * 10**8), stepped(clouds, 3600 * 10**9)
    write_bag(network.folder / "bag", heapq.merge(*streams, key=itemgetter(0)))

    node = network.node("lidar_node", use_sim_time=True)
    probe = network.probe("/gptr/odometry", "/diagnostics")
    network.node("replay_node", bag="bag", wait=True).finish()
    assert probe.diagnostics()["resets"] == 0
    assert "by -1.500 s" in node.output and "by +3600.000 s" in node.output
    poses = poses_of(probe["/gptr/odometry"])
    assert 5.8 < seconds(poses)[-1] < 6.4 and (np.diff(poses.times_ns) > 0).all()
    assert compare_poses(poses, scenario.truth).rmse(aligned=True) < 0.04
    node.interrupt()
