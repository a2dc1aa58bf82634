"""Visual-inertial odometry from images, with the preset for the TUM-VI data set.

`ros2 launch -s` describes its arguments.
"""

from gptr_ros.nodes.launching import CAMERAS, describe


def generate_launch_description():
    return describe("visual_node", "tumvi.rviz", config="tumvi", files=CAMERAS, tracker="true")
