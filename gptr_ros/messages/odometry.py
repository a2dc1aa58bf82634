"""nav_msgs/Odometry, in ROS's order and frames."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.poses import make_pose
from gptr_ros.messages.serialization import Composer
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

ODOMETRY = "nav_msgs/msg/Odometry"


def pose_and_twist(states: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """Twists (N, 6), and the 12×12 covariances of pose and twist, each linear before angular.

    The pose's rotation error is about the parent's axes; the twist is in the child's frame.
    """
    rotations = states[:, state.ROTATION]
    back = np.swapaxes(rotations, 1, 2)
    velocities = (back @ states[:, state.VELOCITY, :, None])[..., 0]
    jacobians = np.zeros((len(states), 12, 18))
    jacobians[:, 0:3, state.D_POSITION] = jacobians[:, 9:12, state.D_OMEGA] = np.eye(3)
    jacobians[:, 3:6, state.D_ROTATION] = rotations
    jacobians[:, 6:9, state.D_VELOCITY] = back
    jacobians[:, 6:9, state.D_ROTATION] = rigid.hat(velocities)
    spread = sandwich(jacobians, covariances)
    return np.hstack([velocities, states[:, state.OMEGA]]), (spread + np.swapaxes(spread, 1, 2)) / 2


def encode_odometry(
    stamps_ns: list[int],
    frames: tuple[str, str],
    states: Floats,
    covariances: Floats,
    composer: Composer,
) -> list[bytes]:
    """`frames` are the parent and the child."""
    make, messages = composer.make, []
    twists, spreads = pose_and_twist(states, covariances)
    quats = rigid.quat_from_rotation(states[:, state.ROTATION])
    for stamp_ns, position, quat, twist, spread in zip(
        stamps_ns, states[:, state.POSITION], quats, twists, spreads, strict=True
    ):
        pose = make(
            "geometry_msgs/PoseWithCovariance",
            make_pose(position, quat, composer),
            spread[:6, :6].flatten(),
        )
        rates = make(
            "geometry_msgs/Twist",
            *(make("geometry_msgs/Vector3", *v) for v in (twist[:3], twist[3:])),
        )
        motion = make("geometry_msgs/TwistWithCovariance", rates, spread[6:, 6:].flatten())
        header = composer.header(stamp_ns, frames[0])
        messages.append(
            composer.serialize(make("nav_msgs/Odometry", header, frames[1], pose, motion))
        )
    return messages
