"""A LiDAR of unknown mount that starts after a camera."""

from dataclasses import replace

import numpy as np

import gptr_ros
from gptr_ros.simulation.corridor import corridor
from gptr_ros.simulation.scenarios import beside


def test_the_covariances_of_path_and_mount_cover_their_errors(tmp_path):
    scenario = corridor(6, 2.6, moving=True)
    body = replace(scenario.lidar, lidar=replace(scenario.lidar.lidar, firings=1000))
    replace(scenario, lidar=body, cuts={"lidar": (0, 1.5)}).write(bag := tmp_path / "bag")
    result = gptr_ros.run(
        bag,
        settings={"camera.most_landmarks": 30},
        calibration=beside(bag, "calibration.yaml"),
        initial_pose=list(map(float, scenario.start_pose().split(","))),
    )
    truth, found = body.truth.rows(slice(10, -10, 10)), result.trajectory
    errors = np.abs(found.states(truth.times_ns).position - truth.positions)
    sigmas = np.sqrt(np.diagonal(found.covariances(truth.times_ns), axis1=1, axis2=2)[:, 3:6])
    assert (errors < 3.5 * sigmas).all() and errors.max() < 0.03
    mount = result.summary["parameters"]["mount_translation"]
    errors = np.abs(np.subtract(mount["value"], body.layout.imu_t_lidar))
    assert (errors < 3.5 * np.array(mount["sigma"])).all() and max(mount["sigma"]) < 0.03
