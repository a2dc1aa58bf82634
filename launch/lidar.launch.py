"""LiDAR odometry on live sensors or a bag.

Arguments: config, bag, loop, rviz, namespace and use_sim_time. `ros2 launch -s` describes them.
"""

from gptr_ros.nodes.launching import describe


def generate_launch_description():
    return describe("lidar_node", "lidar.rviz")
