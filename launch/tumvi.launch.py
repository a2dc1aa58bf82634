"""Visual-inertial odometry from images, with the preset for the TUM-VI data set.

Arguments: calibration, landmarks, target, tracker, config, bag, loop, rviz, namespace and use_sim_time.
"""

from gptr_ros.nodes.launching import CAMERAS, describe


def generate_launch_description():
    return describe("visual_node", "tumvi.rviz", config="tumvi", files=CAMERAS, tracker="true")
