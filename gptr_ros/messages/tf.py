"""Static transforms between named frames."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages import serialization
from gptr_ros.messages.poses import pose_values

TF_MESSAGE = "tf2_msgs/msg/TFMessage"

Link = tuple[str, str, Floats]  # parent, child and parent_T_child


_WORLDS = {"map", "odom", "odometry", "world", "earth", "utm", "init"}  # FAST-LIO's is camera_init
_BASES = "base_link", "base_footprint"


def is_world(frame: str) -> bool:
    """Whether its name says that the robot moves in it (REP-105)."""
    return not _WORLDS.isdisjoint(re.split(r"[\W_]", frame.rpartition("/")[2].lower()))


def is_above_the_base(frame: str, parents: Mapping[str, str]) -> bool:
    """Sensors hang below the robot's base in TF, and the frames that it moves in above."""
    bases = (child for child in parents if child.endswith(_BASES))
    return not frame.endswith(_BASES) and any(frame in _above(base, parents) for base in bases)


def _above(frame: str, parents: Mapping[str, str]) -> list[str]:
    """Its ancestors, the parent first. A loop ends the climb."""
    found: list[str] = []
    while frame in parents and (frame := parents[frame]) not in found:
        found.append(frame)
    return found


def turning_frame(frame: str, parents: Mapping[str, str]) -> str:
    """The frame, this or one above, that Unitree's driver turns by its IMU's attitude against NAME_initial."""
    chain = frame, *_above(frame, parents)
    return next((each for each in chain if parents.get(each) == f"{each}_initial"), "")


def transform_of(message: Any) -> Floats | None:
    """The 4×4 matrix of a pose or transform message; None if it is not a rigid transform."""
    values = np.array(pose_values(message))
    if np.isfinite(values).all() and values[3:].any():
        return rigid.transform(rigid.rotation_from_quat(values[3:]), values[:3])
    return None


class FrameSource(Protocol):
    def lookup(self, a: str, b: str) -> Floats | None: ...

    def parents(self) -> dict[str, str]: ...


class FrameTree:
    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Floats]] = {}

    def add(self, tf_message: Any) -> None:
        for item in tf_message.transforms:
            if (parent_T_child := transform_of(item)) is not None:
                self._parents[item.child_frame_id.lstrip("/")] = (
                    item.header.frame_id.lstrip("/"),
                    parent_T_child,
                )

    def lookup(self, a: str, b: str) -> Floats | None:
        """a_T_b, or None if no chain of transforms joins them."""
        above_a, above_b = self._ancestors(a), self._ancestors(b)
        shared = next((frame for frame in above_a if frame in above_b), None)
        return None if shared is None else rigid.invert(above_a[shared]) @ above_b[shared]

    def parents(self) -> dict[str, str]:
        return {child: parent for child, (parent, _) in list(self._parents.items())}

    def _ancestors(self, frame: str) -> dict[str, Floats]:
        """ancestor_T_frame for the frame itself and all above it. A loop ends the climb."""
        found: dict[str, Floats] = {frame: np.eye(4)}
        while frame in self._parents and self._parents[frame][0] not in found:
            parent, parent_T_child = self._parents[frame]
            found[parent], frame = parent_T_child @ found[frame], parent
        return found


def encode_transforms(
    stamp_ns: int, links: Iterable[Link], composer: serialization.Composer
) -> bytes:
    items = []
    for parent, child, parent_T_child in links:
        translation = composer.make("geometry_msgs/Vector3", *parent_T_child[:3, 3])
        rotation = composer.make(
            "geometry_msgs/Quaternion", *rigid.quat_from_rotation(parent_T_child[:3, :3])
        )
        transform = composer.make("geometry_msgs/Transform", translation, rotation)
        items.append(
            composer.make(
                "geometry_msgs/TransformStamped",
                composer.header(stamp_ns, parent),
                child,
                transform,
            )
        )
    return composer.serialize(composer.make("tf2_msgs/TFMessage", items))
