"""How each kind of sensor is built, from its streams and from the sensors that it works beside."""

import logging
from collections.abc import Collection
from functools import partial

import numpy as np

from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.mapping.local_map import LocalMap, MapListener
from gptr_ros.messages.stream import Stream
from gptr_ros.pipeline.rig.cameras import require_cameras
from gptr_ros.pipeline.rig.given_mounts import GivenMounts
from gptr_ros.pipeline.rig.rig import Rig
from gptr_ros.pipeline.standalone_odometry import StandaloneOdometry
from gptr_ros.sensors.camera.front_end import VisualSensor
from gptr_ros.sensors.camera.landmarks import Landmarks
from gptr_ros.sensors.camera.target_files import known_points
from gptr_ros.sensors.gnss.beside_odometry import GnssBesideOdometry
from gptr_ros.sensors.gnss.front_end import GnssSensor
from gptr_ros.sensors.imu.beside_positions import ImuBesidePositions
from gptr_ros.sensors.imu.body_frame import BodyFrame
from gptr_ros.sensors.imu.front_end import ImuSensor
from gptr_ros.sensors.lidar.actuated import ActuatedLidar
from gptr_ros.sensors.lidar.coupled import CoupledLidar
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.localizing import LocalizingLidar
from gptr_ros.sensors.lidar.map_files import load_prior_map
from gptr_ros.sensors.lidar.mount_search import MountSearch
from gptr_ros.sensors.lidar.planar import PlanarLidar
from gptr_ros.sensors.lidar.streams.clouds import LidarStream
from gptr_ros.sensors.lidar.streams.laser import LaserStream
from gptr_ros.sensors.odometry.front_end import OdometrySensor
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.uwb.anchors import require_anchors
from gptr_ros.sensors.uwb.beside_odometry import UwbBesideOdometry
from gptr_ros.sensors.uwb.front_end import UwbSensor
from gptr_ros.sensors.uwb.wrong_anchors import with_moves
from gptr_ros.sensors.world_alignment import WorldAlignment

log = logging.getLogger(__name__)

_PLUMB_LINE = 1e-3  # radians of σ between gravity and the datum's up, some kilometres away
_ON_A_ROAD = (
    0.05  # m/s²/√Hz; over an outage, an accelerometer's scale and alignment errors tell too
)
_GNSS_OFFSET = 0.2  # seconds of σ between an IMU's stamps and a receiver's


def load_files(rig: Rig, kinds: Collection[str]) -> None:
    """For a node: read what these kinds of sensor will need now, so that a bad file stops it at once."""
    settings, is_only_kind = rig.settings, len(set(kinds) & {"lidar", "uwb", "features"}) == 1
    if "uwb" in kinds and (is_only_kind or settings.uwb.anchors):
        require_anchors(settings.uwb)
    if "features" in kinds and (is_only_kind or rig.calibration.cameras):
        require_cameras(rig.calibration.cameras, settings.rig.calibration)
        known_points(settings.camera)
    if "lidar" in kinds and settings.lidar.map:
        load_prior_map(settings.lidar)


def local_map(rig: Rig, stream: LidarStream, on_mapped: MapListener | None) -> LocalMap:
    return LocalMap(stream.settings.range_noise, rig.settings.lidar.map_voxels, on_mapped)


def first_lidar(rig: Rig, on_mapped: MapListener | None, live: bool) -> LidarSensor:
    stream, shared = rig.lidars[0], rig.settings.lidar
    own = stream.topic.sensor_name, stream.settings, local_map(rig, stream, on_mapped)
    lidar: LidarSensor
    if isinstance(stream, LaserStream) or (stream.is_flat and len(rig.lidars) == 1):
        if shared.map:
            raise InputError("A 2D LiDAR cannot localize in a prior map. Leave lidar.map out.")
        lidar = (
            ActuatedLidar(*own, has_odometry=bool(rig.odometry))
            if rig.is_actuated
            else PlanarLidar(*own)
        )
    elif shared.map:
        lidar = LocalizingLidar(*own, load_prior_map(shared), bool(rig.imu), live)
    else:
        lidar = LidarSensor(*own)
    lidar.is_unaided, lidar.has_imu = not rig.uwb, bool(rig.imu)
    return lidar


def further_lidar(
    rig: Rig, stream: LidarStream, first: LidarSensor, mounts: GivenMounts
) -> LidarSensor:
    search = MountSearch(
        partial(mounts.first_T, stream), StandaloneOdometry(stream.settings, rig.settings)
    )
    return CoupledLidar(stream.topic.sensor_name, stream.settings, first, search)


def imu(rig: Rig, stream: Stream, mounts: GivenMounts, beside_positions_alone: bool) -> ImuSensor:
    name, settings = stream.topic.sensor_name, rig.settings.imu.filled_from(rig.calibration.imu)
    sensor: ImuSensor
    if beside_positions_alone:
        uwb = rig.settings.uwb
        own = (uwb.tags_show_heading, uwb.anchor_tilt) if rig.uwb else (False, _PLUMB_LINE)
        if not (rig.uwb or settings.accel_noise):
            settings = settings.model_copy(update={"accel_noise": _ON_A_ROAD})
        sensor = ImuBesidePositions(name, settings, *own)
        # UWB is too coarse to show a false mean in the residuals. A rough road would be taken for one.
        sensor.buffer.expects_rectification = bool(rig.uwb)
    elif rig.lidars:
        (mount, source), refine = mounts.imu_T_first(), rig.lidars[0].settings.refine_mount
        if not source:
            rig.mount_note = "not given, so it is estimated, starting from identity"
        else:
            rig.mount_note = (
                f"taken from {source} and refined" if refine else f"taken from {source}"
            )
        sensor = ImuSensor(
            name, settings, mount, refine or not source, estimate_offset=not rig.expects_cameras
        )
        sensor.is_beside_map = not rig.settings.lidar.map
    else:
        sensor = ImuSensor(name, settings)
    sensor.buffer.scale, sensor.buffer.crazyflie = rig.calibration.imu_scale, rig.is_crazyflie
    return sensor


def world_alignment(first: LidarSensor | None) -> WorldAlignment:
    if first and (localizer := first.localizer):
        return WorldAlignment(by_map=lambda: localizer.world_T_solved)
    alignment = WorldAlignment()
    if first:
        alignment.begin_drifting()
    return alignment


def uwb(rig: Rig, stream: Stream, body: BodyFrame, alignment: WorldAlignment | None) -> Sensor:
    name, settings = stream.topic.sensor_name, rig.settings.uwb
    anchors = with_moves(require_anchors(settings), settings.moved_anchors)
    if len(anchors.ids) < 4 and not any(stream.two_way for stream in rig.uwb):
        raise InputError(
            f"TDoA among the 3 anchors in {settings.anchors} cannot fix a position. Use four or more."
        )
    if alignment:
        return UwbBesideOdometry(name, settings, anchors, body, alignment)
    return UwbSensor(
        name, settings, anchors, body.imu if isinstance(body.imu, ImuBesidePositions) else None
    )


def gnss(
    rig: Rig, stream: Stream, body: BodyFrame, mounts: GivenMounts, alignment: WorldAlignment | None
) -> Sensor:
    name, settings = stream.topic.sensor_name, rig.settings.gnss
    antenna = np.array(settings.antenna) if settings.antenna else mounts.antenna(stream)
    if alignment:
        return GnssBesideOdometry(name, settings, antenna, body, alignment)
    imu, is_given = (
        body.imu if isinstance(body.imu, ImuBesidePositions) else None,
        rig.settings.imu.time_offset or rig.uwb,
    )
    return GnssSensor(name, settings, antenna, imu, 0.0 if is_given else _GNSS_OFFSET)


def cameras(
    rig: Rig,
    stream: Stream,
    body: BodyFrame,
    known: tuple[Landmarks, WorldAlignment] | None,
    leader: Sensor | None,
) -> Sensor:
    calibrated = rig.calibration.cameras
    require_cameras(calibrated, rig.settings.rig.calibration)
    if len(calibrated) == 1 and not (rig.imu or rig.lidars or known):
        raise InputError(
            "One camera alone cannot tell the scale. Add an IMU, a second camera or --landmarks."
        )
    return VisualSensor(
        stream.topic.sensor_name, calibrated, rig.settings.camera, body, known, leader
    )


def odometry(rig: Rig, stream: Stream, body: BodyFrame, mounts: GivenMounts) -> Sensor:
    if (mount := mounts.body_T_child(stream)) is None:
        log.warning(
            "Not using %s: TF does not link %s to the sensors. Give odometry.mount.",
            stream.topic.name,
            stream.frame,
        )
    leads = not (rig.lidars or rig.cameras)
    return OdometrySensor(stream.topic.sensor_name, rig.settings.odometry, body, mount, leads)


def open_loop_slam(rig: Rig, mounts: GivenMounts, on_mapped: MapListener | None) -> Sensor:
    from gptr_ros.registration import frames, gicp
    from gptr_ros.sensors.lidar import open_loop

    method = rig.settings.actuator.method
    if not (rig.joints and rig.odometry) or rig.uwb or rig.cameras:
        raise InputError(
            f"actuator.method={method} takes an actuated 2D LiDAR and odometry, and nothing else."
        )
    body_T_lidar, body_T_child = (
        np.eye(4) if mount is None else mount
        for mount in (mounts.imu_T_first()[0], mounts.body_T_child(rig.odometry))
    )
    return open_loop.OpenLoopSlam(
        rig.lidars[0].topic.sensor_name,
        rigid.invert(body_T_lidar) @ body_T_child,
        gicp.rigid_gicp() if method == "gicp" else frames.continuous_icp,
        local_map(rig, rig.lidars[0], on_mapped),
    )
