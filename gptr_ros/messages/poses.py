"""Stamped poses, and the messages that carry them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.messages import serialization

POSE_STAMPED = "geometry_msgs/msg/PoseStamped"
POSE_WITH_COVARIANCE = "geometry_msgs/msg/PoseWithCovarianceStamped"
POSE_TYPES = (
    POSE_STAMPED,
    POSE_WITH_COVARIANCE,
    "geometry_msgs/msg/TransformStamped",
    "nav_msgs/msg/Odometry",
)


class Poses(NamedTuple):
    times_ns: Ints
    positions: Floats
    quats_xyzw: Floats

    def rows(self, rows: slice) -> "Poses":
        return Poses(self.times_ns[rows], self.positions[rows], self.quats_xyzw[rows])


def usable_poses(stamps: list[int], values: Floats, source: str) -> Poses:
    """In order of time, without repeats or the blanks of a lost marker."""
    valid = np.isfinite(values).all(axis=1) & values[:, 3:].any(axis=1)
    times, rows = np.unique(np.array(stamps, dtype=np.int64)[valid], return_index=True)
    if len(times) < 2:
        raise InputError(f"{source} holds {len(times)} usable poses. A path needs two or more.")
    return Poses(times, values[valid][rows, :3], values[valid][rows, 3:])


def pose_values(message: Any) -> list[float]:
    """x, y, z and the quaternion xyzw, from any message that wraps a Pose or a Transform."""
    while hasattr(message, "pose"):
        message = message.pose
    if hasattr(message, "transform"):
        p, q = message.transform.translation, message.transform.rotation
    else:
        p, q = message.position, message.orientation
    return [p.x, p.y, p.z, q.x, q.y, q.z, q.w]


def decode_poses(raws: Iterable[bytes], topic: serialization.Topic) -> Poses:
    if topic.type not in POSE_TYPES:
        raise InputError(
            f"{topic.name} is a {topic.type}. Name a topic of poses, transforms or odometry."
        )
    if topic.type in POSE_TYPES[:2] and (raws := list(raws)):
        times_ns, bodies = serialization.read_fixed(
            raws, topic.encoding, np.dtype([("values", "<f8", 7)]), alignment=8
        )
        return usable_poses(times_ns.tolist(), bodies["values"], topic.name)
    stamps, rows = [], []
    for raw in raws:
        message = serialization.deserialize(raw, topic)
        stamps.append(serialization.stamp_of(message))
        rows.append(pose_values(message))
    return usable_poses(stamps, np.reshape(rows, (-1, 7)), topic.name)


def make_pose(position: Floats, quat_xyzw: Floats, composer: serialization.Composer) -> Any:
    parts = (
        composer.make("geometry_msgs/Point", *position),
        composer.make("geometry_msgs/Quaternion", *quat_xyzw),
    )
    return composer.make("geometry_msgs/Pose", *parts)


def make_stamped_pose(
    stamp_ns: int, frame: str, position: Floats, quat_xyzw: Floats, composer: serialization.Composer
) -> Any:
    pose = make_pose(position, quat_xyzw, composer)
    return composer.make("geometry_msgs/PoseStamped", composer.header(stamp_ns, frame), pose)


def encode_poses(
    poses: Poses, frame: str, encoding: serialization.Encoding, with_covariance: bool = False
) -> list[bytes]:
    """PoseStamped messages, or else PoseWithCovarianceStamped with a covariance of zeros."""
    bodies = np.zeros(len(poses.times_ns), [("values", "<f8", 43 if with_covariance else 7)])
    bodies["values"][:, :7] = np.hstack(poses[1:])
    return serialization.write_fixed(poses.times_ns, frame, bodies, encoding, alignment=8)


def stated_covariance(field: Any) -> Floats:
    """The 6×6 of a pose or a twist. Zeros where it has none, or says with −1 that it is unknown."""
    covariance = np.reshape(getattr(field, "covariance", np.zeros(36)), (6, 6))
    return np.zeros((6, 6)) if covariance[0, 0] < 0 else covariance


def frames_of(message: Any) -> tuple[str, str]:
    """The frame whose pose or position it tells, if it names that, and the frame that it is in."""
    return getattr(message, "child_frame_id", ""), message.header.frame_id
