"""LiDARs as a kind of sensor. Beside a 2D one, its topics include those that may tell a joint's angle."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.mapping.floor_plan import FloorPlan
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.messages.clouds import POINT_CLOUD, is_cloud
from gptr_ros.messages.point_times import LONGEST_SCAN
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Stream
from gptr_ros.messages.tf import TF_MESSAGE
from gptr_ros.rig.given_mounts import GivenMounts
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Offer
from gptr_ros.rig.settings import Section
from gptr_ros.sensors import validation
from gptr_ros.sensors.body_frame import BodyFrame
from gptr_ros.sensors.checks import CrossCheck
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.lidar.checks.cross_check import LidarCrossCheck
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.further.coupled import CoupledLidar
from gptr_ros.sensors.lidar.further.mount_search import MountSearch
from gptr_ros.sensors.lidar.further.standalone_odometry import StandaloneOdometry
from gptr_ros.sensors.lidar.laser.actuated import ActuatedLidar
from gptr_ros.sensors.lidar.laser.actuator import Actuator, find_actuator
from gptr_ros.sensors.lidar.laser.localizing import LocalizingPlanarLidar
from gptr_ros.sensors.lidar.laser.planar import PlanarLidar
from gptr_ros.sensors.lidar.localizing import InPriorMap, LocalizingLidar
from gptr_ros.sensors.lidar.prior_maps import load_prior_map, map_paths
from gptr_ros.sensors.lidar.settings import ActuatorSettings, LidarSettings
from gptr_ros.sensors.lidar.streams.clouds import LidarStream
from gptr_ros.sensors.lidar.streams.laser import (
    JOINT_STATE,
    LASER_SCAN,
    JointStream,
    LaserStream,
    TfStream,
)
from gptr_ros.sensors.lidar.topics import best_lasers, own_clouds
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.platform import SITE
from gptr_ros.sensors.roles import RunAlone
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.tables.grid_files import is_grid


class LidarKind(SensorKind):
    name, plural = "lidar", "lidars"
    settings = LidarSettings
    shared_keys = "topic", "map", "map_voxels", "prior_voxels"
    message_types = POINT_CLOUD, LASER_SCAN
    locates = True

    def sections(self) -> dict[str, type[Section]]:
        return {"lidar": LidarSettings, "actuator": ActuatorSettings}

    def topic_keys(self) -> dict[str, str]:
        return {"points": "lidar.topic"}

    def takes(self, topic: Topic) -> bool:
        return is_cloud(topic.type) or topic.type == LASER_SCAN

    def choose(self, offer: Offer) -> Sequence[Topic]:
        found, is_named = offer.usable("lidar.topic", self.takes), bool(offer.named("lidar.topic"))
        lasers = [topic for topic in found if topic.type == LASER_SCAN]
        clouds = [topic for topic in found if topic not in lasers]
        doubtful: list[Topic] = []
        if not is_named:
            (clouds, doubtful), lasers = own_clouds(clouds, offer), best_lasers(lasers, offer)
        if lasers and not is_named and any(map(is_grid, map_paths(offer.settings.lidar))):
            offer.leave_out(clouds, "a grid is localized in with a 2D LiDAR")
            clouds = []
        offer.leave_out(lasers, "a 2D LiDAR is used beside another only if lidar.topic names both")
        if clouds:
            return [*clouds, *lasers] if is_named else clouds
        if lasers and (is_named or not (offer.chosen("uwb") or offer.chosen("camera"))):
            return [lasers[0], *filter(_tells_joints, offer.topics)]
        locating = (name for name, kind in offer.settings.kinds.items() if kind.locates)
        if doubtful and not any(map(offer.chosen, locating)):
            return doubtful[:1]
        return []

    def streams(self, topics: Sequence[Topic], rig: Rig) -> list[Stream]:
        lidars = super().streams([topic for topic in topics if not _tells_joints(topic)], rig)
        joints = (
            JointStream(topic, rig.settings.actuator)
            if topic.type == JOINT_STATE
            else TfStream(topic)
            for topic in filter(_tells_joints, topics)
        )
        return [*lidars, *joints]

    def stream(self, topic: Topic, settings: Any) -> Stream:
        return (LaserStream if topic.type == LASER_SCAN else LidarStream)(topic, settings)

    def arrays(
        self, times_ns: ArrayLike, points: ArrayLike, intensities: ArrayLike | None = None
    ) -> Scan:
        xyz = validation.numbers("points", points, validation.ANY, 3, finite=False)
        if len(stamps := validation.times(times_ns, len(xyz))) != len(xyz):
            raise InputError(
                f"There are {len(xyz)} points and {len(stamps)} times. Give a time for each, or one for all."
            )
        if len(stamps) and (span := np.ptp(stamps) / NS_PER_S) > LONGEST_SCAN:
            raise InputError(
                f"These points span {span:.3g} s. Add one scan at a time, with times in nanoseconds."
            )
        if intensities is None:
            return Scan(stamps, xyz, np.zeros(len(xyz)))
        return Scan(
            stamps, xyz, validation.numbers("intensities", intensities, len(xyz), finite=False)
        )

    def preload(self, rig: Rig, is_needed: bool) -> None:
        if rig.settings.lidar.map:
            load_prior_map(rig.settings.lidar)

    def sensor(self, stream: Stream, context: Context) -> Sensor | None:
        rig, first = context.rig, context.platform.first(LidarSensor)
        actuator = find_actuator(rig.of("lidar"), context.mounts.frames)
        if stream.optional:  # a joint's, which may show only now that the LiDAR is not fixed
            return None if actuator and isinstance(first, PlanarLidar) else context.sibling("lidar")
        if rig.settings.actuator.method != "gp":
            return (
                None if context.platform.has_started else _open_loop_slam(stream, context, actuator)
            )
        if first:
            is_flat = cast(LidarStream, stream).is_flat or isinstance(stream, LaserStream)
            odometry = StandaloneOdometry(stream.settings, context.run_alone, is_flat)
            search = MountSearch(partial(_mount_on_track, first, stream, context.mounts), odometry)
            further = CoupledLidar(stream.topic.sensor_name, stream.settings, first, search)
            further.is_flat = is_flat
            return further
        lidar = _first_lidar(cast(LidarStream, stream), context, actuator)
        if lidar:
            lidar.platform = context.platform
        return lidar

    def cross_check(self, rig: Rig, mounts: GivenMounts, run_alone: RunAlone) -> CrossCheck:
        return LidarCrossCheck(rig, mounts, run_alone)


def _tells_joints(topic: Topic) -> bool:
    return topic.type == JOINT_STATE or (
        topic.type == TF_MESSAGE and not topic.name.endswith("static")
    )


def _local_map(stream: Stream, context: Context) -> LocalMap:
    return LocalMap(
        stream.settings.range_noise, context.rig.settings.lidar.map_voxels, context.on_mapped
    )


def _mount_on_track(first: LidarSensor, stream: Stream, mounts: GivenMounts) -> Floats | None:
    mount = mounts.first_T(stream)
    return None if mount is None else first.track_T_lidar @ mount


def _first_lidar(
    stream: LidarStream, context: Context, actuator: Actuator | None
) -> LidarSensor | None:
    rig, platform, mount = context.rig, context.platform, context.mounts.imu_T_first()[0]
    own = stream.topic.sensor_name, stream.settings, _local_map(stream, context)
    is_flat = isinstance(stream, LaserStream) or (stream.is_flat and len(rig.lidars) == 1)
    if actuator and rig.settings.lidar.map:
        raise InputError(
            "A 2D LiDAR on a joint cannot localize in a prior map. Leave lidar.map out."
        )
    # A running track is the body's, so the points need a given mount to get there.
    if platform.has_started and (is_flat or rig.settings.lidar.map or (rig.imu and mount is None)):
        return None
    lidar: LidarSensor
    if actuator:
        lidar = ActuatedLidar(*own, actuator, has_odometry=bool(rig.of("odometry")))
    elif rig.settings.lidar.map:
        lidar = localizer = _localizing_lidar(stream, context, is_flat, own[2])
        platform.frame(lidar, SITE, by_map=lambda: localizer.world_T_solved)
    else:
        lidar = (PlanarLidar if is_flat else LidarSensor)(*own)
    if not platform.has_started:
        platform.body = BodyFrame(None, mount)
    elif mount is not None:
        nominal = rigid.invert(platform.imu.nominal) if platform.imu else np.eye(4)
        lidar.nominal_mounts = [(-np.inf, nominal @ mount)]
    return lidar


def _localizing_lidar(
    stream: Stream, context: Context, is_flat: bool, local_map: LocalMap
) -> InPriorMap:
    settings = context.rig.settings.lidar
    # A node that resets keeps its map.
    name, prior = settings.map, load_prior_map(settings, as_before=context.is_live)
    own = stream.topic.sensor_name, stream.settings, local_map
    if isinstance(prior, FloorPlan):
        if is_flat:
            base = partial(_base_T_lidar, stream, context)
            return LocalizingPlanarLidar(*own, prior, context.is_live, base)
        raise InputError(
            f"{name} is a 2D map, and {stream.topic.name} is a 3D LiDAR. Give a 3D map, such as "
            "a run's folder, or a LaserScan, as pointcloud_to_laserscan makes."
        )
    if is_flat:
        raise InputError(
            f"{name} is a 3D map, and {stream.topic.name} is a 2D LiDAR. Give a grid, "
            "as `gptr export RUN --out grid.yaml` writes."
        )
    return LocalizingLidar(*own, prior, context.is_live)


def _base_T_lidar(stream: Stream, context: Context) -> Floats | None:
    """The base is the wheels' frame, as for AMCL, or else the one that a node would publish."""
    mounts, wheels = context.mounts, context.rig.of("odometry")
    if wheels and (body_T_base := mounts.body_T(wheels[0])) is not None:
        body_T_lidar = mounts.imu_T_first()[0]
        return rigid.invert(body_T_base) @ (np.eye(4) if body_T_lidar is None else body_T_lidar)
    return mounts.frames.lookup(context.rig.settings.node.base_frame or "base_link", stream.frame)


def _open_loop_slam(stream: Stream, context: Context, actuator: Actuator | None) -> Sensor:
    from gptr_ros.registration import frames, gicp
    from gptr_ros.sensors.lidar.laser.open_loop import OpenLoopSlam

    rig, method = context.rig, context.rig.settings.actuator.method
    if not (actuator and rig.of("odometry")) or len(rig.locating) > 1:
        raise InputError(
            f"actuator.method={method} takes an actuated 2D LiDAR and odometry, and nothing else."
        )
    body_T_lidar, body_T_child = (
        np.eye(4) if mount is None else mount
        for mount in (context.mounts.imu_T_first()[0], context.mounts.body_T(rig.of("odometry")[0]))
    )
    registrar = gicp.rigid_gicp() if method == "gicp" else frames.continuous_icp
    lidar_T_child = rigid.invert(body_T_lidar) @ body_T_child
    return OpenLoopSlam(
        stream.topic.sensor_name, lidar_T_child, registrar, _local_map(stream, context), actuator
    )


KIND = LidarKind()
