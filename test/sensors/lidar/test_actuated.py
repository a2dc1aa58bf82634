"""A 2D LiDAR on a joint, and odometry beside any sensor."""

from dataclasses import replace

import numpy as np
import pytest
from network import check_layout, poses_of
from support import estimate, rmse

import gptr_ros
from gptr_ros import Trajectory
from gptr_ros.estimation.settings import Settings
from gptr_ros.messages.clouds import POINT_CLOUD
from gptr_ros.messages.odometry import ODOMETRY
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.rig.selection import select_topics
from gptr_ros.sensors.lidar.streams.laser import LASER_SCAN
from gptr_ros.simulation.actuated import actuated, drifting_odometry
from gptr_ros.simulation.corridor import corridor
from gptr_ros.simulation.scenarios import beside, save, truth_path


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    actuated(10, 10).write(bag := tmp_path_factory.mktemp("actuated") / "bag")
    return bag


@pytest.mark.long
def test_the_gp_beats_continuous_icp_which_corrects_the_dropout(bag, tmp_path):
    open_loop = estimate(bag, tmp_path, "actuator.method=continuous-icp")
    assert rmse(estimate(bag, tmp_path)) < min(rmse(open_loop), 0.01)
    assert rmse(open_loop) < 0.05 and open_loop["sensors"]["scan"]["counts"]["frames"] == 4


def test_angles_from_tf_in_a_ros1_bag_with_no_odometry(tmp_path):
    replace(actuated(11, 7), through_tf=True).write(bag := tmp_path / "a.bag")
    summary = estimate(bag, tmp_path, ignored=["/odom"])
    assert rmse(summary) < 0.03 and summary["sensors"]["scan"]["frame"] == "spindle"


@pytest.mark.long
def test_a_2d_lidar_with_a_joint_but_no_angle_says_so_in_its_health(tmp_path):
    scenario = replace(actuated(0, 4), through_tf=True)
    scans, _, odometry, _ = scenario.streams(Composer("cdr"))
    save(bag := tmp_path / "bag", [scans, odometry], scenario.truth)
    result = gptr_ros.run(bag, ground_truth=truth_path(bag))
    spans, trajectory = result.health["spans"], result.trajectory
    named = [span for span in spans if "have its joint's angle beside it" in span["cause"]]
    assert any(span["start_s"] == 0 and span["end_s"] > 3 for span in named)
    assert any(span["start_s"] == 0 and span["end_s"] > 3.9 for span in spans)
    sigmas = np.sqrt(trajectory.covariances(trajectory.end_ns)[0].diagonal()[3:5])
    assert rmse(result.summary) < min(1.2, *sigmas)


def test_only_odometry_that_is_a_sensors_own_is_chosen():
    names = "/Odometry", "/ground_truth/odom", "/lio_sam/odom", "/wheel/odom"
    topics = [
        Topic("/points", POINT_CLOUD),
        Topic("/scan", LASER_SCAN),
        *(Topic(name, ODOMETRY) for name in names),
    ]
    assert [topic.name for topic in select_topics(topics, Settings()).topics] == [
        "/points",
        "/wheel/odom",
    ]


@pytest.mark.parametrize("beside_it", ["lidar", "uwb"])
def test_odometry_holds_a_blind_axis_or_is_placed_among_anchors(tmp_path, beside_it):
    scenario, composer = corridor(2, 8, moving=True), Composer("cdr")
    truth, _, clouds, _, uwb = scenario.streams(composer)
    wheels = drifting_odometry(scenario.lidar.lidar_motion, 8, 2, composer, dropouts=False)
    save(
        bag := tmp_path / "bag",
        [truth, wheels, clouds if beside_it == "lidar" else uwb],
        scenario.lidar.truth,
    )
    np.savetxt(anchors := beside(bag, "anchors.csv"), scenario.anchors)
    given = [f"uwb.anchors={anchors}"] if beside_it == "uwb" else ["odometry.topic=/odom"]
    summary = estimate(bag, tmp_path, *given)
    assert rmse(summary) < 0.15 and summary["sensors"]["odom"]["counts"]["used"] > 70
    found = Trajectory.load(tmp_path / "trajectory.npz")
    assert found.covariances([found.end_ns])[0, 3:6, 3:6].trace() < 1


@pytest.mark.long
def test_lidar_node_takes_it_live(network, bag):
    node = network.node("lidar_node", config="actuated", interfaces=True).wait_for("Waiting for")
    shown = ["/gptr/odometry", "/gptr/cloud", "/gptr/map", "/gptr/path", "/gptr/markers"]
    probe = network.probe(*shown, "/diagnostics", interfaces=True)
    network.node("replay_node", bag=bag, wait=True, interfaces=True).finish()
    counts = probe.diagnostics()
    check_layout("lidar.rviz", probe, shown)
    node.interrupt()
    assert counts["/scan messages"] == 400 and counts["resets"] == 0 and counts["/odom used"] > 50
    odometry, scenario = probe["/gptr/odometry"], actuated(10, 10)
    assert odometry[-1].child_frame_id == "base_link" and probe["/gptr/cloud"][-1].width > 3000
    base = scenario.truth._replace(positions=scenario.motion.poses(np.arange(1001) / 100)[1])
    assert compare_poses(poses_of(odometry), base).rmse(aligned=True) < 0.05
