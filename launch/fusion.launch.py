"""Any mix of LiDARs, UWB, cameras and an IMU.

`ros2 launch -s` describes its arguments.
"""

from gptr_ros.nodes.launching import ANCHORS, CAMERAS, PRIOR_MAP, describe


def generate_launch_description():
    files = ANCHORS, *CAMERAS, PRIOR_MAP
    return describe("fusion_node", "fusion.rviz", config="fusion", files=files, tracker="auto")
