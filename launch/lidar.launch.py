"""LiDAR odometry on live sensors or a bag.

Arguments: config, map, bag, loop, rviz, namespace and use_sim_time. `ros2 launch -s` describes them.
"""

from gptr_ros.nodes.launching import describe


def generate_launch_description():
    prior_map = "map", "lidar.map", "A prior map to localize in: PCD, PLY, LAS, LAZ or a mesh."
    return describe("lidar_node", "lidar.rviz", files=[prior_map])
