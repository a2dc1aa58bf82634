"""UWB and IMU, live or from a bag, with the preset for the UTIL flights.

Arguments: anchors, config, bag, loop, rviz, namespace and use_sim_time. `ros2 launch -s` describes them.
"""

from gptr_ros.nodes.launching import describe


def generate_launch_description():
    anchors = (
        "anchors",
        "uwb.anchors",
        "The anchors' positions: .npz, UTIL's survey text, CSV or YAML.",
    )
    return describe("uwb_node", "util.rviz", config="util", files=[anchors])
