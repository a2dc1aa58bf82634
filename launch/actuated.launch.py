"""SLAM from a 2D LiDAR on a spinning or nodding joint, with odometry if there is some.

`ros2 launch -s` describes its arguments.
"""

from gptr_ros.nodes.launching import describe


def generate_launch_description():
    return describe("lidar_node", "lidar.rviz", config="actuated")
