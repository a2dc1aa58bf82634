"""uwb_node over real DDS, at real speed."""

import numpy as np
import pytest
from network import check_layout, poses_of
from support import assert_close, estimate, rmse

from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.poses import Poses, decode_poses
from gptr_ros.messages.tf import transform_of
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.simulation.flight import ANCHORS, anchors_path, flight

OUTPUTS = [f"/gptr/{name}" for name in ("odometry", "path", "markers")]


@pytest.mark.long
@pytest.mark.real_data
def test_a_real_flight_without_cf_msgs_keeps_up_and_matches_the_online_error(network, data):
    bag, anchors = data / "util" / "const3-tdoa2.bag", data / "util" / "anchor_const3.npz"
    offline = estimate(
        bag,
        network.folder / "out",
        f"uwb.anchors={anchors}",
        config="util",
        ground_truth="/pose_data",
    )
    node = network.node("uwb_node", config="util", uwb__anchors=anchors, use_sim_time=True)
    probe = network.probe("/gptr/odometry", "/diagnostics")
    network.node("replay_node", bag=bag, wait=True).finish()
    counts = probe.diagnostics()
    node.interrupt()
    assert "/tdoa_data (sensor_msgs/msg/Range" in node.output
    assert [
        counts[f"/{key}"] for key in ("imu_data messages", "tdoa_data messages", "imu_data late")
    ] == [68483, 29349, 0]
    with Recording([bag]) as recording:
        truth = decode_poses(
            (raw for _, raw in recording.messages("/pose_data")), recording.topics["/pose_data"]
        )
    live = compare_poses(poses_of(probe["/gptr/odometry"]), truth)
    assert len(live.times_ns) > 100 * 66
    assert live.rmse(aligned=False) < 1.2 * rmse(offline, "online", aligned=False)


@pytest.mark.long
@pytest.mark.real_data
def test_a_linktrack_bag_without_its_vendors_package(network, data):
    folder = data / "linktrack"
    node = network.node("uwb_node", uwb__anchors=folder / "anchors.csv", use_sim_time=True)
    probe = network.probe("/gptr/odometry")
    node.wait_for("Waiting for")
    network.node("replay_node", bag=folder / "bag.bag", wait=True, rate=2.0).finish()
    node.interrupt()
    poses = poses_of(probe["/gptr/odometry"])
    settled = poses.times_ns > poses.times_ns[0] + 5e9
    live = compare_poses(
        Poses(*(part[settled] for part in poses)), read_poses(folder / "truth.tum")
    )
    assert len(live.times_ns) > 5000 and live.rmse(aligned=False) < 0.25


def test_cf_msgs_markers_and_a_continuous_odom_frame(network):
    scenario, bag = flight(seed=3, duration=14), network.folder / "flight.bag"
    scenario.write(bag)
    node = network.node("uwb_node", config="util", uwb__anchors=anchors_path(bag), interfaces=True)
    probe = network.probe(*OUTPUTS, "/tf", "/diagnostics", interfaces=True)
    network.node("replay_node", bag=bag, wait=True, interfaces=True).finish()
    check_layout("util.rviz", probe, OUTPUTS)
    node.interrupt()
    assert "cf_msgs/msg/Tdoa" in node.output and "Found the heading" in node.output
    assert any("heading is unknown" in report.status[0].message for report in probe["/diagnostics"])

    odometry = probe["/gptr/odometry"]
    assert compare_poses(poses_of(odometry), scenario.truth).rmse(aligned=False) < 0.1
    assert odometry[50].pose.covariance[35] > 4 and odometry[-1].pose.covariance[35] < 0.1
    (anchors,) = (marker for marker in probe["/gptr/markers"][-1].markers if marker.ns == "anchors")
    assert_close([(p.x, p.y, p.z) for p in anchors.points], ANCHORS)

    links = {
        serialization.stamp_of(message.transforms[0]): message.transforms
        for message in probe["/tf"]
    }
    base, odom = links[serialization.stamp_of(odometry[-5])]
    assert [(link.header.frame_id, link.child_frame_id) for link in (odom, base)] == [
        ("map", "odom"),
        ("odom", "imu"),
    ]
    assert_close(transform_of(odom) @ transform_of(base), transform_of(odometry[-5]))
    # The heading was found, and so turned by a large angle, without a jump in odom.
    smooth = poses_of([base for base, _ in links.values()])
    steps = np.diff(smooth.times_ns) / 1e9
    assert (np.linalg.norm(np.diff(smooth.positions, axis=0), axis=1) < 3 * steps).all()
    assert (
        np.abs(np.sum(smooth.quats_xyzw[1:] * smooth.quats_xyzw[:-1], axis=1))
        > np.cos(steps + 0.05)
    ).all()


def test_missing_anchors_are_named(network):
    node = network.node("uwb_node")
    assert node.popen.wait(120) == 2 and "uwb.anchors" in node.output
