"""The IMU as a kind of sensor. Its topics are the IMU's and, where that is apart, the accelerometer's."""

import logging
import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Stream
from gptr_ros.messages.types import IMU
from gptr_ros.rig.evidence import Evidence
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Offer
from gptr_ros.sensors import validation
from gptr_ros.sensors.checks import Check, joined
from gptr_ros.sensors.imu.buffer import ImuBuffer
from gptr_ros.sensors.imu.checks import ImuContentCheck
from gptr_ros.sensors.imu.front_end import ImuSensor
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.sensors.imu.split_imu import ImuJoiner
from gptr_ros.sensors.imu.stream import AccelStream, ImuStream, is_crazyflie
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.roles import Mapper
from gptr_ros.sensors.sensor import Measures, Sensor

log = logging.getLogger(__name__)

_ACCEL = re.compile(r"acc(el(erometer)?)?(?![a-z])", re.I)
_GYRO = re.compile(r"gyr(o(scope)?)?(?![a-z])", re.I)
_OF_A_CAMERA = re.compile("camera|optical", re.I)
_SHARED_NAME = 4  # characters, as in /os/; two names share fewer by chance


class ImuKind(SensorKind):
    name = "imu"
    settings = ImuSettings
    message_types = (IMU,)
    is_single = True

    def choose(self, offer: Offer) -> Sequence[Topic]:
        """A whole IMU comes before a half, then the preferred one, then the first LiDAR's own, and a camera's last."""
        lidars = offer.chosen("lidar")
        if lidars[1:] and offer.settings.actuator.method != "gp":
            offer.leave_out(filter(self.takes, offer.topics), "the open-loop SLAM uses no IMU")
            return []
        usable = offer.usable("imu.topic", self.takes)
        # Where a setting chooses, the others are only spares, and need not be listened to.
        heard = dict.fromkeys(filter(self.takes, offer.topics), Evidence())
        heard = heard if offer.settings.imu.topic else offer.heard(heard)

        def rank(topic: Topic) -> tuple[Any, ...]:
            match = SequenceMatcher(None, topic.name, lidars[0].name if lidars else "")
            likeness = match.find_longest_match().size
            return (
                bool(_ACCEL.search(topic.name)),
                bool(_GYRO.search(topic.name)),
                offer.rank("imu.topic", topic),
                -likeness if likeness >= _SHARED_NAME else 0,
                bool(lidars and _OF_A_CAMERA.search(f"{topic.name} {heard[topic].frame}")),
                topic not in offer.preferred,
                -likeness,
            )

        every = sorted(heard, key=rank)
        chosen: list[Topic] = []
        if found := [topic for topic in every if topic in usable]:
            chosen = [found[0], *_accelerometer_of(found[0], every, offer)]
            offer.leave_out(found, "one imu topic is used; imu.topic picks it")
        offer.spare_imus = tuple(topic for topic in every if topic not in chosen)
        return chosen

    def streams(self, topics: Sequence[Topic], rig: Rig) -> list[Stream]:
        halves = zip((ImuStream, AccelStream), topics, strict=False)
        return [half(topic, rig.settings.imu.time_offset) for half, topic in halves]

    def arrays(self, times_ns: ArrayLike, gyro: ArrayLike, accel: ArrayLike) -> ImuSamples:
        stamps = validation.advancing(validation.times(times_ns))
        rates = validation.numbers("gyro", gyro, len(stamps), 3)
        return ImuSamples(stamps, rates, validation.numbers("accel", accel, len(stamps), 3))

    def sensor(self, stream: Stream, context: Context) -> Sensor | None:
        rig = context.rig
        imu = context.platform.first(ImuSensor) or _build(rig.of("imu")[0], context)
        if rig.of("imu")[1:]:
            imu.joiner = imu.joiner or ImuJoiner()
        imu.buffer.scale = rig.calibration.imu_scale
        imu.buffer.crazyflie = is_crazyflie(rig.selection.topics)
        return imu

    def checks(self) -> list[Check]:
        return [ImuContentCheck()]

    def conventions(self, rig: Rig, batches: Sequence[Any]) -> dict[str, Any]:
        samples = joined(batches)
        buffer = ImuBuffer(rig.of("imu")[0].topic.name, rig.settings.imu, (1e-4, 1e-3))
        buffer.crazyflie = is_crazyflie(rig.selection.topics)
        buffer.add((samples.times_ns - samples.times_ns[0]) / NS_PER_S, samples)
        buffer.between(0, np.inf)
        return dict(zip(("gyro_unit", "accel_unit"), buffer.units or (), strict=False))


def expects_cameras(rig: Rig) -> bool:
    """A file of a whole rig is no sign that its cameras will be heard."""
    return bool(rig.of("camera") or (rig.calibration.cameras and not rig.calibration.rig_file))


def _accelerometer_of(gyro: Topic, imus: Sequence[Topic], offer: Offer) -> list[Topic]:
    """The one that is named, or whose name is the gyro's but for that word."""
    others = [topic for topic in imus if topic != gyro]
    if not (named := offer.settings.imu.accel_topic.lstrip("/")):
        return [
            t for t in others if _ACCEL.sub("*", t.name) == _GYRO.sub("*", gyro.name) != gyro.name
        ][:1]
    found = [topic for topic in offer.topics if topic.type == IMU and topic != gyro]
    if not (found := [topic for topic in found if topic.name.lstrip("/") == named]):
        offer.missing.append(f"imu.accel_topic names /{named}")
    return found


def _build(stream: Stream, context: Context) -> ImuSensor:
    rig, platform = context.rig, context.platform
    name, settings = stream.topic.sensor_name, rig.settings.imu.filled_from(rig.calibration.imu)
    if not (lidar := platform.first(Mapper)):
        return ImuSensor(name, settings, _imu_T_former_body(context), platform=platform)
    mount, source = context.mounts.imu_T_first()
    is_estimated = mount is None or rig.lidars[0].settings.refine_mount
    imu_T_track = (np.eye(4) if mount is None else mount) @ rigid.invert(lidar.track_T_lidar)
    imu = ImuSensor(name, settings, imu_T_track, is_estimated, not expects_cameras(rig), platform)
    imu.mount_source = "not given, so it is estimated, starting from identity"
    if source:
        imu.mount_source = (
            f"taken from {source} and refined" if is_estimated else f"taken from {source}"
        )
    log.info("The LiDAR's mount on the IMU is %s.", imu.mount_source)
    return imu


def _imu_T_former_body(context: Context) -> Floats | None:
    """In a running window the track stays what it was: the body as an odometry had it."""
    for stream, sensor in context.sensors.items() if context.platform.has_started else ():
        is_mounted = Measures.ODOMETRY in sensor.measures and Measures.SCENE not in sensor.measures
        if is_mounted and (mount := context.mounts.body_T(stream)) is not None:
            return mount @ rigid.invert(context.platform.mounts.get(sensor.name, np.eye(4)))
    return None


KIND = ImuKind()
