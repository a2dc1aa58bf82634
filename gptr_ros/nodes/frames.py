"""Which frames a node publishes in (REP-105), given what TF knows."""

from dataclasses import dataclass, replace

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.messages.tf import FrameSource, turning_frame
from gptr_ros.rig.schema import NodeSettings


@dataclass(frozen=True)
class Frames:
    map: str
    odom: str
    base: str
    body_T_base: Floats
    robots_odom: str = ""
    """Where the robot has an odometry of its own, that has the usual name, and `odom` another."""


def resolve(settings: NodeSettings, namespace: str, tf: FrameSource, body_frame: str) -> Frames:
    frames = _by_tree(settings, namespace, tf, body_frame)
    if settings.only_map_to_odom:
        return replace(frames, odom=f"{frames.odom}_gptr", robots_odom=frames.odom)
    return frames


def _by_tree(settings: NodeSettings, namespace: str, tf: FrameSource, body_frame: str) -> Frames:
    """Without a base frame, the root of the sensor's own tree stands in: no frame gets two parents."""
    prefix = (namespace.strip("/") + "/").lstrip("/")
    odom = settings.odom_frame or f"{prefix}odom"
    if not body_frame:  # UWB, GNSS and features do not name the body
        return Frames(
            settings.map_frame, odom, settings.base_frame or f"{prefix}base_link", np.eye(4)
        )
    parents, root = tf.parents(), body_frame
    if turning := turning_frame(body_frame, parents):
        return Frames(
            settings.map_frame, odom, *_base_beside(turning, settings, prefix, tf, body_frame)
        )
    for _ in parents:
        if parents.get(root, odom).rpartition("/")[2] in (odom.rpartition("/")[2], "map", "world"):
            break
        root = parents[root]
    usual = [f"{prefix}base_link", "base_link"]
    for base in settings.base_frame, *[root] * root.endswith("base_footprint"), *usual, root:
        if base == body_frame and (
            base == settings.base_frame or base in {*parents, *parents.values()}
        ):
            return Frames(settings.map_frame, odom, base, np.eye(4))
        if (
            base not in ("", body_frame)
            and (body_T_base := tf.lookup(body_frame, base)) is not None
        ):
            return Frames(settings.map_frame, odom, base, body_T_base)
    # TF has never heard of this sensor, and another robot's may have the same name.
    return Frames(settings.map_frame, odom, prefix + body_frame.removeprefix(prefix), np.eye(4))


def _base_beside(
    turning: str, settings: NodeSettings, prefix: str, tf: FrameSource, body_frame: str
) -> tuple[str, Floats]:
    """A driver's attitude is no mount. Its NAME_initial stands where the sensor is, if the robot's TF places it."""
    base = settings.base_frame or f"{prefix}base_link"
    if (body_T_base := tf.lookup(body_frame, base)) is None:
        return base, np.eye(4)
    if turning_frame(base, tf.parents()) == turning:
        return base, body_T_base
    near, far = tf.lookup(body_frame, turning), tf.lookup(f"{turning}_initial", base)
    return base, np.eye(4) if near is None or far is None else near @ far
