"""The tracker, visual_node and fusion_node over real DDS, at real speed."""

import heapq
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest
from network import check_layout, poses_of

from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.images import IMAGE, ImageDecoder, encode_image
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.sensors.imu.stream import decode_imu, encode_imu
from gptr_ros.simulation.corridor import corridor
from gptr_ros.simulation.scenarios import beside, recorded

SHOWN = ["/gptr/odometry", "/gptr/path", "/gptr/markers", "/feature_tracker/feature_img"]


def as_tum_vi(recording):
    """16-bit images and the IMU, as in the data set's ROS 1 bags."""

    def images(topic):
        decode, composer = ImageDecoder(topic), Composer("ros1")
        for stamp_ns, raw in recording.messages(topic.name):
            pixels = decode(raw).pixels.astype(np.uint16) * 257
            yield (
                stamp_ns,
                Topic(topic.name, IMAGE, "ros1"),
                encode_image(stamp_ns, "cam", pixels, composer),
            )

    *cameras, imu = sorted(recording.topics.values())
    samples = decode_imu([raw for _, raw in recording.messages(imu.name)], "cdr")
    inertial = recorded(
        Topic(imu.name, imu.type, "ros1"), samples.times_ns, encode_imu(samples, "imu0", "ros1")
    )
    return heapq.merge(inertial, *map(images, cameras), key=itemgetter(0))


@pytest.mark.alone
@pytest.mark.real_data
def test_tum_vi_through_the_tracker_with_no_frame_lost(network, data):
    folder, bag = data / "tumvi" / "images", network.folder / "tumvi.bag"
    with Recording([folder]) as recording:
        write_bag(bag, as_tum_vi(recording))
        frames = sum(topic.count_hint for topic in recording.topics.values() if "cam" in topic.name)
    given = {
        "config": "tumvi",
        "rig__calibration": data / "formats" / "calibration" / "basalt" / "tumvi_512_ds_calib.json",
    }
    tracker = network.node("feature_tracker_node", **given)
    node = network.node("visual_node", node__autosave=True, **given)
    probe = network.probe(*SHOWN, "/diagnostics")
    node.wait_for("Subscribed to /feature_tracker/feature")
    network.node("replay_node", bag=bag, wait=True).finish()
    counts = probe.diagnostics()
    check_layout("tumvi.rviz", probe, SHOWN)
    node.wait_for("Wrote ")  # while the tracker is still there
    tracker.interrupt()
    node.interrupt()
    assert counts["/feature_tracker/feature messages"] == frames and counts["resets"] == 0
    live = compare_poses(
        poses_of(probe["/gptr/odometry"]), read_poses(folder / "mav0" / "mocap0" / "data.csv")
    )
    assert len(live.times_ns) > 100 * 17 and live.rmse(aligned=True) < 0.03
    assert probe["/feature_tracker/feature_img"][-1].encoding == "bgr8"
    assert "landmarks" in {marker.ns for marker in probe["/gptr/markers"][-1].markers}


@pytest.mark.alone
def test_all_four_sensors_each_cut_in_turn_with_no_reset_and_no_jump(network):
    cuts = {"camera": (0, 2), "lidar": (5, 7), "imu": (7.5, 9.5), "uwb": (10, 12)}
    scenario, bag = replace(corridor(3, 13), cuts=cuts), network.folder / "bag"
    scenario.write(bag)
    files = {
        "uwb__anchors": beside(bag, "anchors.csv"),
        "rig__calibration": beside(bag, "calibration.yaml"),
    }
    node = network.node("fusion_node", config="fusion", interfaces=True, **files).wait_for(
        "Waiting for"
    )
    probe = network.probe("/gptr/odometry", "/tf", "/diagnostics", interfaces=True)
    network.node("replay_node", bag=bag, wait=True, rate=0.7).finish()
    counts = probe.diagnostics()
    node.interrupt()
    assert counts["resets"] == 0 and counts["/feature_tracker/feature used"] > 1000
    assert any(
        "is degenerate along" in report.status[0].message for report in probe["/diagnostics"]
    )
    in_map = poses_of([m for m in probe["/gptr/odometry"] if m.header.frame_id == "map"])
    # The corridor's anchors show the height poorly, so that takes seconds to settle.
    errors = compare_poses(in_map, scenario.lidar.truth).errors(aligned=False)
    squares = np.sum(errors**2, axis=1)
    assert len(in_map.times_ns) > 500 and squares.mean() < 0.3**2
    assert squares[len(squares) // 2 :].mean() < 0.2**2
    odom = poses_of([message.transforms[0] for message in probe["/tf"]])
    steps = np.linalg.norm(np.diff(odom.positions, axis=0), axis=1)
    assert (steps - 3 * np.diff(odom.times_ns) / 1e9).max() < 0.005
