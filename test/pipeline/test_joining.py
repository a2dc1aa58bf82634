"""A sensor that turns up late joins the running window of a live pipeline, with no new start."""

import functools

import mixes
import pytest
from mixes import counts, final_error, recorded_imu, recorded_ranges, run_live, since

from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Composer
from gptr_ros.simulation.aiding import Aid, recorded_readings
from gptr_ros.simulation.flight import ANCHORS
from gptr_ros.simulation.gnss import DATUM, recorded_fixes
from gptr_ros.simulation.rigs import BACK_TO_BACK, RigScenario

DURATION = 6.0
LATE = 2.0
COMPOSER = Composer("cdr")
HALL = mixes.sparse_hall(DURATION)
HALL_SETTINGS = {"lidar.mount": mixes.AT_THE_BODY}
HALL_ANCHORS = ANCHORS * [2.5, 2.0, 1.5]
GNSS_SETTINGS = {"gnss.topic": "/fix", "gnss.datum": DATUM}


@functools.cache
def clouds():
    return list(HALL.clouds(COMPOSER))


def imu(motion):
    return recorded_imu(mixes.imu_samples(motion, DURATION), COMPOSER)


def uwb(motion, anchors=ANCHORS):
    return recorded_ranges(mixes.ranges(motion, DURATION, anchors), COMPOSER)


def gnss(motion):
    return recorded_fixes(mixes.fixes(motion, DURATION, rate=10), COMPOSER)


def joined(early, late, name, settings):
    result, restarts = run_live([*early, since(LATE, late)], settings)
    assert restarts == 0
    assert counts(result, name)["used"] > 0
    return result


def test_an_imu_joins_a_lidar():
    result = joined([clouds()], imu(HALL.motion), "imu", HALL_SETTINGS)
    assert final_error(result, HALL.motion, DURATION, aligned=True) < 0.03


def test_gnss_joins_a_lidar_and_an_imu():
    early = [clouds(), imu(HALL.motion)]
    result = joined(early, gnss(HALL.motion), "fix", HALL_SETTINGS | GNSS_SETTINGS)
    assert final_error(result, HALL.motion, DURATION) < 0.1


def test_gnss_joins_uwb(tmp_path):
    motion = mixes.flown(rest=0.0)
    settings = mixes.anchor_settings(tmp_path) | GNSS_SETTINGS
    result = joined([uwb(motion), imu(motion)], gnss(motion), "fix", settings)
    assert final_error(result, motion, DURATION) < 0.1


def test_a_second_lidar_joins_the_first():
    motion = HALL.motion.mounted(BACK_TO_BACK[:3, :3], BACK_TO_BACK[:3, 3])
    (rear,) = RigScenario(HALL).with_lidar("rear/lidar", HALL.lidar, motion).others
    mount = rigid.xyz_rpy_from_transform(BACK_TO_BACK)
    settings = HALL_SETTINGS | {"lidars.rear_lidar.mount": list(map(float, mount))}
    result = joined([clouds(), imu(HALL.motion)], rear.clouds(COMPOSER), "rear_lidar", settings)
    assert final_error(result, HALL.motion, DURATION, aligned=True) < 0.02


def test_the_first_lidar_joins_uwb_and_an_imu(tmp_path):
    settings = HALL_SETTINGS | mixes.anchor_settings(tmp_path, HALL_ANCHORS)
    early = [uwb(HALL.motion, HALL_ANCHORS), imu(HALL.motion)]
    result = joined(early, clouds(), "livox_lidar", settings)
    assert final_error(result, HALL.motion, DURATION) < 0.1


@pytest.mark.parametrize("beside", ["lidar", "uwb"])
def test_poses_join(beside, tmp_path):
    """Their frame becomes the world beside a LiDAR, and is placed in the anchors' beside UWB."""
    settings = HALL_SETTINGS | {"pose.topic": "/mocap"}
    if beside == "lidar":
        aid = Aid(HALL.motion, DURATION)
        early = clouds()
    else:
        aid = Aid(HALL.motion, DURATION, frame=[4, -2, 0.5, 0, 0, 110])
        early = uwb(HALL.motion, HALL_ANCHORS)
        settings |= mixes.anchor_settings(tmp_path, HALL_ANCHORS)
    message_type = "geometry_msgs/PoseWithCovarianceStamped"
    poses = recorded_readings(aid.poses(0.01, 0.005), "/mocap", message_type, COMPOSER)
    result = joined([early, imu(HALL.motion)], poses, "mocap", settings)
    assert final_error(result, HALL.motion, DURATION) < (0.04 if beside == "lidar" else 0.1)


def test_wheels_join_uwb(tmp_path):
    motion = mixes.rolled()
    settings = {"odometry.topic": "/wheels", "odometry.mount": mixes.AT_THE_BODY}
    settings |= mixes.anchor_settings(tmp_path)
    # It takes some metres of travel to show how the wheels' frame lies among the anchors.
    poses = mixes.odometry(motion, 10)
    wheels = recorded_readings(poses, "/wheels", "nav_msgs/Odometry", COMPOSER, frame="odom")
    result = joined(
        [recorded_ranges(mixes.ranges(motion, 10), COMPOSER)], wheels, "wheels", settings
    )
    assert final_error(result, motion, 10) < 0.1
