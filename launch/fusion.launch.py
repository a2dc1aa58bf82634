"""Any mix of LiDARs, UWB, cameras and an IMU.

Arguments: anchors, calibration, landmarks, target, map, tracker, config, bag, loop, rviz, namespace and use_sim_time.
"""

from gptr_ros.nodes.launching import ANCHORS, CAMERAS, PRIOR_MAP, describe


def generate_launch_description():
    files = ANCHORS, *CAMERAS, PRIOR_MAP
    return describe("fusion_node", "fusion.rviz", config="fusion", files=files, tracker="auto")
