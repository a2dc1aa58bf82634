"""Two LiDARs and an IMU, with the preset for the MCD data set. `bag` may be a sequence's folder.

`ros2 launch -s` describes its arguments.
"""

from gptr_ros.nodes.launching import PRIOR_MAP, describe


def generate_launch_description():
    calibration = "calibration", "rig.calibration", "The rig's calibration YAML."
    return describe("lidar_node", "mcd.rviz", config="mcd", files=[calibration, PRIOR_MAP])
