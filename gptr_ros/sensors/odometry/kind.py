"""Odometry from wheels or vision as a kind of sensor."""

import logging
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.geometry import rigid
from gptr_ros.messages.odometry import ODOMETRY
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.selection import Offer, looks_derived
from gptr_ros.sensors import validation
from gptr_ros.sensors.checks import Check
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import OdometryPoses
from gptr_ros.sensors.odometry.front_end import OdometrySensor
from gptr_ros.sensors.odometry.mounting import MountingCheck
from gptr_ros.sensors.odometry.settings import OdometrySettings
from gptr_ros.sensors.odometry.stream import OdometryStream
from gptr_ros.sensors.sensor import Sensor

log = logging.getLogger(__name__)

# Words in a topic's name. A simulator's truth and a SLAM's result have the same type as a sensor's data.
_DEAD_RECKONING = {"odom", "wheel", "wheels", "vo", "vio", "visual"}
_TRUTH_OR_SLAM = {"truth", "groundtruth", "gt", "mocap", "vicon", "gps", "gnss", "ins"}
_TRUTH_OR_SLAM |= {"lio", "lidar", "laser", "slam", "kiss"}


class OdometryKind(SensorKind):
    name, plural = "odometry", "odometries"
    settings = OdometrySettings
    message_types = (ODOMETRY,)

    def choose(self, offer: Offer) -> Sequence[Topic]:
        found = offer.usable("odometry.topic", self.takes)
        if offer.named("odometry.topic"):
            return found
        heard = offer.heard(topic for topic in found if _looks_like_dead_reckoning(topic.name))
        offer.leave_out(
            found, "it may be truth or another program's result; odometry.topic can name it"
        )
        return list(heard)[:1]

    def stream(self, topic: Topic, settings: Any) -> Stream:
        return OdometryStream(topic, settings)

    def arrays(
        self, times_ns: ArrayLike, position: ArrayLike, quat_xyzw: ArrayLike
    ) -> OdometryPoses:
        stamps = validation.advancing(validation.times(times_ns))
        xyz = validation.numbers("position", position, len(stamps), 3)
        rotations = rigid.rotation_from_quat(validation.unit_quaternions(quat_xyzw, len(stamps)))
        return OdometryPoses(stamps, np.hstack([rotations, xyz[:, None]]))

    def sensor(self, stream: Stream, context: Context) -> Sensor | None:
        rig, platform, name = context.rig, context.platform, stream.topic.sensor_name
        if rig.settings.actuator.method != "gp":
            return context.sibling("lidar")  # the open-loop SLAM takes both
        # One that is named, or that a 2D LiDAR depends on, may be the body's own.
        is_needed = stream.settings.topic or any(
            s.topic.type.endswith("LaserScan") for s in rig.lidars
        )
        if is_needed or not (rig.imu or rig.lidars):
            platform.mounts.setdefault(name, np.eye(4))
        if name not in platform.mounts:
            log.warning(
                "Not using %s: TF does not link %s to the sensors. Give odometry.mount.",
                stream.topic.name,
                stream.frame,
            )
        return OdometrySensor(name, stream.settings, platform)

    def checks(self) -> list[Check]:
        return [MountingCheck()]


def _looks_like_dead_reckoning(name: str) -> bool:
    words = set(re.split(r"[\W_]+", name.lower()))
    if words & _TRUTH_OR_SLAM or looks_derived(name.replace("camera", "")):
        return False
    return bool(words & _DEAD_RECKONING)


KIND = OdometryKind()
