"""fusion_node on motion capture and an IMU, over real DDS, at real speed."""

import mixes
from network import poses_of

from gptr_ros.messages.serialization import Composer
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.simulation.aiding import Aid, recorded_readings
from gptr_ros.simulation.scenarios import sample_truth


def test_named_poses_fix_the_world_and_others_are_left_alone(network):
    motion = mixes.flown()
    composer = Composer("cdr")
    poses = Aid(motion, 6, rate=20).poses(0.01, 0.005)
    unasked = Aid(motion, 6, frame=[4, -2, 0, 0, 0, 110]).poses(0, 0)
    bag = mixes.bag_of(
        network.folder,
        composer,
        mixes.recorded_imu(mixes.imu_samples(motion, 6), composer),
        recorded_readings(poses, "/mocap", "geometry_msgs/PoseStamped", composer, "map"),
        recorded_readings(unasked, "/other", "geometry_msgs/PoseStamped", composer),
    )
    node = network.node("fusion_node", pose__topic="/mocap")
    probe = network.probe("/gptr/odometry", "/diagnostics")
    network.node("replay_node", bag=bag, wait=True).finish()
    counts = probe.diagnostics()
    node.interrupt()
    assert counts["resets"] == 0
    assert counts["/mocap used"] > 80
    assert "/other used" not in counts

    in_map = poses_of([m for m in probe["/gptr/odometry"] if m.header.frame_id == "map"])
    assert len(in_map.times_ns) > 300
    assert compare_poses(in_map, sample_truth(motion, 6)).rmse(aligned=False) < 0.06
