"""LiDAR odometry on live sensors or a bag.

Arguments: config, map, bag, loop, rviz, namespace and use_sim_time. `ros2 launch -s` describes them.
"""

from gptr_ros.nodes.launching import PRIOR_MAP, describe


def generate_launch_description():
    return describe("lidar_node", "lidar.rviz", files=[PRIOR_MAP])
