"""LiDAR odometry on live sensors or a bag.

`ros2 launch -s` describes its arguments.
"""

from gptr_ros.nodes.launching import PRIOR_MAP, describe


def generate_launch_description():
    return describe("lidar_node", "lidar.rviz", files=[PRIOR_MAP])
