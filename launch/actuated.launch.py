"""SLAM from a 2D LiDAR on a spinning or nodding joint, with odometry if there is some.

Arguments: config, bag, loop, rviz, namespace and use_sim_time. `ros2 launch -s` describes them.
"""

from gptr_ros.nodes.launching import describe


def generate_launch_description():
    return describe("lidar_node", "lidar.rviz", config="actuated")
