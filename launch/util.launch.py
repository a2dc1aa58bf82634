"""UWB and IMU, live or from a bag, with the preset for the UTIL flights.

`ros2 launch -s` describes its arguments.
"""

from gptr_ros.nodes.launching import ANCHORS, describe


def generate_launch_description():
    return describe("uwb_node", "util.rviz", config="util", files=[ANCHORS])
