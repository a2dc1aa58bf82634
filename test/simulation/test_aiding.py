"""The simulated general sensors, against SciPy's rotations, differences and tabulated pressures."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import assert_close

from gptr_ros.messages.poses import pose_values
from gptr_ros.messages.serialization import Composer, deserialize
from gptr_ros.simulation import motions
from gptr_ros.simulation.aiding import Aid, pressure, recorded_readings
from gptr_ros.simulation.scenarios import EPOCH_NS

MOTION = motions.flown(np.random.default_rng(0), rest=0.0)
MOUNT = 0.3, -0.2, 0.1, 10, -20, 70
FRAME = 4.0, -2.0, 0.5, 5, 15, 110


def turn_of(xyz_rpy):
    return Rotation.from_euler("xyz", xyz_rpy[3:], degrees=True)


def test_readings_are_those_of_the_mount_in_its_frame():
    aid = Aid(MOTION, 1.0, rate=1000, mount=MOUNT, frame=FRAME)
    poses = aid.poses(0, 0)
    times = (poses.times_ns - EPOCH_NS) / 1e9
    rotations, positions = MOTION.poses(times)
    body = Rotation.from_matrix(rotations)
    in_world = turn_of(FRAME).apply(poses.arrays["position"]) + FRAME[:3]
    assert_close(in_world, positions + body.apply(MOUNT[:3]))
    sensor = turn_of(FRAME) * Rotation.from_quat(poses.arrays["quat_xyzw"])
    assert_close(sensor.as_matrix(), (body * turn_of(MOUNT)).as_matrix())
    differenced = sensor.inv().apply(np.gradient(in_world, times, axis=0, edge_order=2))
    assert_close(aid.velocities(0).arrays["velocity"], differenced, 1e-4)


def test_noise_has_its_sigma_and_outliers_are_gross():
    aid = Aid(MOTION, 20.0, rate=100, outliers=0.05)
    sigma = np.array([0.01, 0.02, 0.05])
    noisy = aid.positions(sigma)
    errors = (noisy.arrays["position"] - aid.positions(0).arrays["position"]) / sigma
    assert noisy.is_outlier.mean() == pytest.approx(0.05, abs=0.015)
    assert_close(errors[~noisy.is_outlier].std(axis=0), np.ones(3), 0.06)
    assert np.linalg.norm(errors[noisy.is_outlier], axis=1).min() > 29


def test_pressures_match_the_tables():
    assert_close(pressure(np.array([-500.0, 0, 500]), "air"), [101_325, 95_461, 89_875], 1e-5)
    assert_close(pressure(np.array([20.0, 10]), "water"), [101_325, 199_391.5])


@pytest.mark.parametrize("encoding", ["ros1", "cdr"])
def test_messages_hold_the_readings(encoding):
    def first(readings, message_type):
        _, topic, raw = next(recorded_readings(readings, "/a", message_type, Composer(encoding)))
        return deserialize(raw, topic)

    aid = Aid(MOTION, 0.3)
    poses = aid.poses(0.1, 0.01)
    values = np.hstack(list(poses.arrays.values()))[0]
    for name in "PoseStamped", "PoseWithCovarianceStamped", "TransformStamped":
        assert_close(pose_values(first(poses, f"geometry_msgs/{name}")), values)
    odometry = first(poses, "nav_msgs/Odometry")
    assert_close(pose_values(odometry), values)
    assert_close(odometry.pose.covariance[::7], [0.01] * 3 + [0.0001] * 3)
    assert first(poses, "geometry_msgs/PointStamped").point.y == values[1]
    velocities = aid.velocities()
    twist = first(velocities, "geometry_msgs/TwistWithCovarianceStamped").twist
    assert twist.twist.linear.z == velocities.arrays["velocity"][0, 2]
    assert first(velocities, "geometry_msgs/TwistStamped").twist == twist.twist
    barometer = first(aid.heights(1.0), "sensor_msgs/FluidPressure")
    assert np.sqrt(barometer.variance) == pytest.approx(1.167 * 9.807, rel=0.01)  # ρ g at 500 m
