"""Feed the estimator from a loop of one's own, and ask it for the state as the data comes.

The arrays here are simulated: a robot with a LiDAR and an IMU drives round a box-shaped room.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

import gptr_ros

Floats = NDArray[np.float64]

ROOM = np.array([[-5.0, -4.0, -1.0], [7.0, 6.0, 2.0]])  # its lowest corner, and its highest
RADIUS, TURN_RATE = 2.0, 0.5  # of the robot's circle, in metres and rad/s
rng = np.random.default_rng(0)


def true_poses(seconds: Floats) -> tuple[Rotation, Floats]:
    yaw = TURN_RATE * seconds
    positions = RADIUS * np.column_stack([np.sin(yaw), 1 - np.cos(yaw), 0 * yaw])
    return Rotation.from_rotvec(np.outer(yaw, [0, 0, 1])), positions


def read_lidar(seconds: Floats) -> Floats:
    """Points in the LiDAR's frame, each measured at its own time."""
    rays = Rotation.random(len(seconds), rng).apply([1, 0, 0])
    rotations, positions = true_poses(seconds)
    to_walls = (ROOM[:, None] - positions) / rotations.apply(rays)
    return rays * rng.normal(to_walls.max(axis=0).min(axis=1), 0.01)[:, None]


def read_imu(seconds: Floats) -> tuple[Floats, Floats]:
    gyro, accel = [0, 0, TURN_RATE], [0, RADIUS * TURN_RATE**2, 9.81]
    return rng.normal(gyro, 0.002, (len(seconds), 3)), rng.normal(accel, 0.02, (len(seconds), 3))


def main() -> float:
    """Returns the error of the last position, in metres."""
    pipeline = gptr_ros.Pipeline(settings={"lidar.mount": [0, 0, 0, 0, 0, 0]})
    for begin_ns in range(0, 5_000_000_000, 100_000_000):
        times_ns = begin_ns + np.arange(0, 100_000_000, 5_000_000)
        gyro, accel = read_imu(times_ns / 1e9)
        pipeline.add_imu(times_ns, gyro=gyro, accel=accel)

        times_ns = begin_ns + np.arange(0, 100_000_000, 10_000)
        pipeline.add_scan(times_ns, points=read_lidar(times_ns / 1e9))

        if begin_ns and begin_ns % 1_000_000_000 == 0:
            speed = np.linalg.norm(pipeline.states(times_ns[-1:]).velocity)
            print(f"{times_ns[-1] / 1e9:.1f} s: {speed:.2f} m/s")

    trajectory = pipeline.finish().trajectory
    _, truth = true_poses(np.array([trajectory.end_ns / 1e9]))
    distance = np.linalg.norm(trajectory.states([trajectory.end_ns]).position)
    error = float(abs(distance - np.linalg.norm(truth)))
    print(f"It ends {distance:.3f} m from the start, which is {1e3 * error:.1f} mm off.")
    return error


if __name__ == "__main__":
    main()
