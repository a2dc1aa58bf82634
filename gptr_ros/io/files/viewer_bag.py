"""A run's path, map and σ as an MCAP file of standard ROS 2 messages, which Foxglove opens."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from gptr_ros.arrays import Floats, Ints
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages.clouds import POINT_CLOUD, Cloud, encode_cloud
from gptr_ros.messages.odometry import ODOMETRY, encode_odometry
from gptr_ros.messages.poses import make_stamped_pose
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms
from gptr_ros.trajectory import state
from gptr_ros.trajectory.trajectory import Trajectory, pack

_WORLD, _BODY, _NEAR_ORIGIN = "map", "body", "map_local"
_VECTOR = "geometry_msgs/msg/Vector3Stamped"
_PATH_POSES, _MAP_POINTS = 10_000, 2_000_000  # as many as a viewer draws smoothly

_Messages = Iterator[tuple[int, Topic, bytes]]


def write_viewer_bag(path: Path, trajectory: Trajectory, times_ns: Ints, points: Floats) -> None:
    times_ns, composer = np.unique(times_ns), Composer("cdr")

    def messages() -> _Messages:
        yield from _scene(trajectory, times_ns, points, composer)
        for part in np.array_split(times_ns, len(times_ns) // 2000 + 1):
            yield from _motion(trajectory, part, composer)

    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as scratch:
        write_bag(draft := Path(scratch, "run.mcap"), messages())
        draft.replace(path)


def _scene(trajectory: Trajectory, times_ns: Ints, points: Floats, composer: Composer) -> _Messages:
    """Viewers draw in float32, so map and path lie in a frame at the nearest whole kilometre."""
    times = times_ns[:: len(times_ns) // _PATH_POSES + 1].tolist()
    states, start = trajectory.states(times), times[0]
    origin = states.position[0].round(-3)
    link = _WORLD, _NEAR_ORIGIN, rigid.transform(np.eye(3), origin)
    yield start, Topic("/tf_static", TF_MESSAGE), encode_transforms(start, [link], composer)
    poses = [
        make_stamped_pose(time, _NEAR_ORIGIN, position - origin, quat, composer)
        for time, position, quat in zip(times, states.position, states.quat_xyzw, strict=True)
    ]
    whole = composer.make("nav_msgs/Path", composer.header(start, _NEAR_ORIGIN), poses)
    yield start, Topic("/gptr/path", "nav_msgs/msg/Path"), composer.serialize(whole)
    if len(points):
        near = (points[:: len(points) // _MAP_POINTS + 1] - origin).astype("<f4")
        cloud = Cloud(start, _NEAR_ORIGIN, unstructured_to_structured(near, names=list("xyz")))
        yield start, Topic("/gptr/map", POINT_CLOUD), encode_cloud(cloud, composer)


def _motion(trajectory: Trajectory, times_ns: Ints, composer: Composer) -> _Messages:
    times, states = times_ns.tolist(), trajectory.states(times_ns)
    covariances = trajectory.covariances(times_ns)
    odometry = encode_odometry(times, (_WORLD, _BODY), pack(states), covariances, composer)
    sigmas = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))
    for time, message, rotation, position, sigma in zip(
        times, odometry, states.rotation, states.position, sigmas, strict=True
    ):
        link = _WORLD, _BODY, rigid.transform(rotation, position)
        yield time, Topic("/tf", TF_MESSAGE), encode_transforms(time, [link], composer)
        yield time, Topic("/gptr/odometry", ODOMETRY), message
        for name, frame, part in (
            ("position", _WORLD, state.D_POSITION),
            ("rotation", _BODY, state.D_ROTATION),
        ):
            vector = composer.make("geometry_msgs/Vector3", *sigma[part])
            stamped = composer.make(
                "geometry_msgs/Vector3Stamped", composer.header(time, frame), vector
            )
            yield time, Topic(f"/gptr/sigma/{name}", _VECTOR), composer.serialize(stamped)
