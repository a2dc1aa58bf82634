"""Initial poses, as `--initial-pose [NAME=]X,Y,Z,ROLL,PITCH,YAW` gives them."""

from collections.abc import Mapping, Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.estimation.body import InitialPose
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.given_mounts import GivenMounts
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.sensors.sensor import Sensor


def start_poses(options: Sequence[str], rig: Rig) -> dict[str, Floats]:
    """By sensor name; the body's has an empty one."""
    poses, names = {}, [stream.topic.sensor_name for stream in rig.streams]
    for option in options:
        name, _, numbers = option.rpartition("=")
        name = name.removeprefix("/").replace("/", "_")
        if name and name not in names:
            raise InputError(
                f"--initial-pose names {name!r}, but the sensors are {', '.join(names)}."
            )
        if name in poses:
            raise InputError(
                f"--initial-pose gives the pose of {name or 'the body'} twice. Give it once."
            )
        poses[name] = parse_pose(numbers)
    return poses


def initial_body_pose(
    poses: Mapping[str, Floats], rig: Rig, sensors: Mapping[Stream, Sensor], mounts: GivenMounts
) -> InitialPose | None:
    """The one pose that places the world. Those of further LiDARs serve if there is no other."""
    by_name = {stream.topic.sensor_name: sensor for stream, sensor in sensors.items()}
    further = {stream.topic.sensor_name: stream for stream in rig.lidars[1:]}
    if main := [name for name in poses if name not in further]:
        if main[1:]:
            raise InputError(
                "The IMU and the first LiDAR are one rigid body, so give --initial-pose once for them."
            )
        return InitialPose(poses[main[0]], by_name.get(main[0]))
    for name, pose in poses.items():
        if (mount := mounts.first_T(further[name])) is not None:
            return InitialPose(pose, sensors[rig.lidars[0]], mount)
    if poses:
        raise InputError(
            f"The pose of {next(iter(poses))} alone cannot place the body, as its mount is not given. "
            f"Add --initial-pose {rig.lidars[0].topic.sensor_name}=…"
        )
    return None


def with_start_hint(settings: BaseSettings, options: Sequence[str]) -> BaseSettings:
    """Anchors fix the world themselves, so to them an initial pose only says where to look first."""
    if not (options and settings.uwb.anchors):
        return settings
    near = tuple(parse_pose(options[0].rpartition("=")[2])[:3, 3].tolist())
    return settings.changed("uwb", start_near=near)


def parse_pose(text: str) -> Floats:
    try:
        values = np.array(text.split(","), dtype=float)
    except ValueError:
        values = np.zeros(0)
    if len(values) != 6 or not np.isfinite(values).all():
        raise InputError(
            f"--initial-pose needs X,Y,Z,ROLL,PITCH,YAW in metres and degrees, not {text!r}."
        )
    return rigid.transform_from_xyz_rpy(values)
