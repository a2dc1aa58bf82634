"""The node on a robot that has an odometry, a clock and a map of its own."""

import heapq
import json
import time
from operator import itemgetter

import numpy as np
from network import poses_of, wait_until
from support import save_ply

from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages import serialization
from gptr_ros.messages.clouds import POINT_CLOUD, decode_cloud
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms, transform_of
from gptr_ros.simulation.scenarios import EPOCH_NS, hall, to_ns

SCENARIO = hall(seed=1, duration=4, moving=True)
ODOM_T_TRUE = rigid.transform_from_xyz_rpy([3, -2, 0, 0, 0, 70])
UTM = np.array([691_000.0, 5_336_000.0, 500.0])


def record_with_the_robots_tf(folder):
    composer, times = serialization.Composer("cdr"), np.arange(0, 4, 0.02) + 0.003
    poses = (
        ODOM_T_TRUE @ rigid.transform(*pose)
        for pose in zip(*SCENARIO.motion.poses(times), strict=True)
    )
    topic = serialization.Topic("/tf", TF_MESSAGE)
    tf = [
        (stamp, topic, encode_transforms(stamp, [("odom", "livox_frame", pose)], composer))
        for stamp, pose in zip(to_ns(times).tolist(), poses, strict=True)
    ]
    write_bag(folder / "bag", heapq.merge(tf, *SCENARIO.streams(composer), key=itemgetter(0)))


def test_only_map_to_odom_in_a_utm_map_and_the_results_at_the_bags_end(network):
    record_with_the_robots_tf(network.folder)
    save_ply(network.folder / "utm.ply", SCENARIO.survey()[::3] + UTM)
    settings = {"node__only_map_to_odom": True, "node__autosave": True, "lidar__map": "utm.ply"}
    node = network.node(
        "lidar_node", interfaces=True, config="mid360", use_sim_time=True, **settings
    )
    probe = network.probe(
        "/tf", "/gptr/odometry", "/gptr/odometry/local", "/gptr/prior_map", interfaces=True
    )
    wait_until(lambda: probe["/gptr/prior_map"])
    network.node("replay_node", bag="bag", wait=True, rate=0.7, interfaces=True).finish()
    node.wait_for("Wrote ").interrupt()

    (cloud,) = probe["/gptr/prior_map"]
    records = decode_cloud(
        serialization.Composer("cdr").serialize(cloud), serialization.Topic("", POINT_CLOUD)
    ).records
    assert cloud.header.frame_id == "map_origin" and len(np.unique(records["y"])) > 1000
    ours = [link for m in probe["/tf"] for link in m.transforms if link.header.frame_id != "odom"]
    assert {(link.header.frame_id, link.child_frame_id) for link in ours} == {("map", "odom")}
    error = transform_of(ours[-1]) @ ODOM_T_TRUE - rigid.transform(np.eye(3), UTM)
    assert np.abs(error).max() < 0.1
    assert serialization.stamp_of(ours[-1]) > EPOCH_NS + 4.3e9
    assert probe["/gptr/odometry"][-1].header.frame_id == "map"
    assert (
        np.linalg.norm(
            np.diff(poses_of(probe["/gptr/odometry/local"]).positions, axis=0), axis=1
        ).max()
        < 0.4
    )
    assert "Something else" not in node.output and "from this node's clock" not in node.output
    (folder,) = (network.folder / "out").iterdir()
    assert {"report.html", "map.ply", "trajectory.npz", "online.tum"} < {
        path.name for path in folder.iterdir()
    }
    assert json.loads((folder / "summary.json").read_text())["trajectory"]["duration_s"] > 3.7


def test_a_rival_broadcaster_and_another_clock_are_named_and_restamping_mends_that(network):
    record_with_the_robots_tf(network.folder)
    node = network.node("lidar_node", interfaces=True, config="mid360")
    quiet = {"node__restamp": True, "node__publish_tf": False}
    other = network.node(
        "lidar_node", "-r", "gptr/odometry:=restamped", "-r", "__node:=other", **quiet
    ).wait_for("Waiting")
    probe = network.probe("/restamped")
    node.wait_for("Waiting")
    network.node("replay_node", bag="bag", wait=True, interfaces=True).finish()
    assert abs(serialization.stamp_of(probe["/restamped"][-1]) / 1e9 - time.time()) < 30
    assert "Something else broadcasts odom → livox_frame" in node.output
    assert "from this node's clock" in node.output and "from this node's clock" not in other.output
