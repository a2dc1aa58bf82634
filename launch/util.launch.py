"""UWB and IMU, live or from a bag, with the preset for the UTIL flights.

Arguments: anchors, config, bag, loop, rviz, namespace and use_sim_time. `ros2 launch -s` describes them.
"""

from gptr_ros.nodes.launching import ANCHORS, describe


def generate_launch_description():
    return describe("uwb_node", "util.rviz", config="util", files=[ANCHORS])
