"""Build the sensors behind a rig's streams, each in the form that suits the others."""

import logging
from functools import partial

import numpy as np

from gptr_ros.errors import InputError
from gptr_ros.estimation.solo import Solo
from gptr_ros.geometry import rigid
from gptr_ros.io.anchors import require_anchors
from gptr_ros.io.camera_rig import require_cameras
from gptr_ros.io.given_mounts import GivenMounts
from gptr_ros.io.laser import LaserStream
from gptr_ros.io.lidar_stream import LidarStream
from gptr_ros.io.maps import load_prior_map
from gptr_ros.io.rig import Rig
from gptr_ros.io.streams import Stream
from gptr_ros.io.target_files import known_points
from gptr_ros.mapping.local_map import LocalMap, MapListener
from gptr_ros.sensors.actuated_lidar import ActuatedLidar
from gptr_ros.sensors.anchored_imu import AnchoredImu
from gptr_ros.sensors.coupled_lidar import CoupledLidar
from gptr_ros.sensors.frames import BodyFrame, WorldTie
from gptr_ros.sensors.imu import ImuSensor
from gptr_ros.sensors.lidar import LidarSensor
from gptr_ros.sensors.localizing_lidar import LocalizingLidar
from gptr_ros.sensors.measurements import Anchors
from gptr_ros.sensors.mount_search import MountSearch
from gptr_ros.sensors.odometry import OdometrySensor
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.tied_uwb import TiedUwb
from gptr_ros.sensors.uwb import UwbSensor
from gptr_ros.sensors.visual import VisualSensor

log = logging.getLogger(__name__)


class Assembly:
    """For streams that have each decoded a message, and so know their frames."""

    def __init__(
        self,
        rig: Rig,
        mounts: GivenMounts,
        on_mapped: MapListener | None = None,
        live: bool = False,
    ) -> None:
        self._rig, self._settings, self._on_mapped = rig, rig.settings, on_mapped
        self.sensors: dict[Stream, Sensor] = {}
        self._first: LidarSensor | None = None
        is_reckoned = bool(rig.odometry and mounts.body_T_child(rig.odometry) is not None)
        self._anchored = bool(rig.uwb and not (rig.lidars or rig.cameras or is_reckoned))
        self.tie: WorldTie | None = None
        if rig.settings.actuator.method != "gp":
            self._add_open_loop(mounts)
            return
        if rig.lidars:
            self._add_lidars(mounts, live)
        self._body = self._add_imu(mounts)
        self._landmarks = (
            known_points(self._settings.camera)[0] if rig.calibration.cameras else None
        )
        self.tie = self._make_tie()
        for stream in *rig.uwb, *rig.cameras:
            self.sensors[stream] = self._shared_sensor(stream)
        if rig.odometry:
            self._add_odometry(rig.odometry, mounts)

    def join(self, rig: Rig, stream: Stream, mounts: GivenMounts) -> Sensor | None:
        """The sensor for a stream that has turned up later. None if the estimate has to start anew for it."""
        self._rig = rig
        is_unplaced = stream is rig.odometry and mounts.body_T_child(stream) is None
        if stream in rig.joints and self._first and self._first.counts["received"]:
            return self._first
        changes_all = (
            self._settings.actuator.method != "gp" or stream is rig.imu or stream in rig.joints
        )
        if changes_all or (self._anchored and stream not in rig.uwb and not is_unplaced):
            return None
        if stream is rig.odometry:
            self._add_odometry(stream, mounts)
        elif isinstance(stream, LidarStream):
            if (
                self._first
                or isinstance(stream, LaserStream)
                or self._settings.lidar.map
                or (mount := mounts.imu_T_first()[0]) is None
            ):
                return None
            self._first = self.sensors[stream] = LidarSensor(
                stream.topic.sensor_name, stream.settings, self._local_map(stream)
            )
            self._first.nominals = [(-np.inf, mount)]
            if self.tie:
                self.tie.begin_drifting()
        else:
            self.sensors[stream] = self._shared_sensor(stream)
        return self.sensors[stream]

    def _local_map(self, stream: LidarStream) -> LocalMap:
        return LocalMap(
            stream.settings.range_noise, self._settings.lidar.map_voxels, self._on_mapped
        )

    def _add_lidars(self, mounts: GivenMounts, live: bool) -> None:
        (stream, *others), shared = self._rig.lidars, self._settings.lidar
        own = stream.topic.sensor_name, stream.settings, self._local_map(stream)
        first = (
            LocalizingLidar(*own, load_prior_map(shared), bool(self._rig.imu), live)
            if shared.map
            else ActuatedLidar(*own, reckoned=bool(self._rig.odometry))
            if isinstance(stream, LaserStream)
            else LidarSensor(*own)
        )
        if shared.map and isinstance(stream, LaserStream):
            raise InputError("A 2D LiDAR cannot localize in a prior map. Leave lidar.map out.")
        self._first = first
        self.sensors |= dict.fromkeys([stream, *self._rig.joints], first)
        first.is_unaided = not self._rig.uwb
        for other in others:
            search = MountSearch(
                partial(mounts.first_T, other), Solo(other.settings, self._settings)
            )
            self.sensors[other] = CoupledLidar(
                other.topic.sensor_name, other.settings, first, search
            )

    def _add_odometry(self, stream: Stream, mounts: GivenMounts) -> None:
        rig, mount = self._rig, mounts.body_T_child(stream)
        if mount is None:
            log.warning(
                "Not using %s: TF does not tie %s to the sensors. Give odometry.mount.",
                stream.topic.name,
                stream.frame,
            )
        leads = not (rig.lidars or rig.cameras)
        self.sensors[stream] = OdometrySensor(
            stream.topic.sensor_name, self._settings.odometry, self._body, mount, leads
        )

    def _add_open_loop(self, mounts: GivenMounts) -> None:
        from gptr_ros.registration import gicp, open_loop

        rig, method = self._rig, self._settings.actuator.method
        if not (rig.joints and rig.odometry) or rig.uwb or rig.cameras:
            raise InputError(
                f"actuator.method={method} takes an actuated 2D LiDAR and odometry, and nothing else."
            )
        body_T_lidar, body_T_child = (
            np.eye(4) if m is None else m
            for m in (mounts.imu_T_first()[0], mounts.body_T_child(rig.odometry))
        )
        slam = open_loop.OpenLoopSlam(
            rig.lidars[0].topic.sensor_name,
            rigid.invert(body_T_lidar) @ body_T_child,
            gicp.rigid_gicp() if method == "gicp" else open_loop.continuous_icp,
            self._local_map(rig.lidars[0]),
        )
        self.sensors = dict.fromkeys(rig.streams, slam)

    def _add_imu(self, mounts: GivenMounts) -> BodyFrame:
        rig, settings = self._rig, self._rig.calibration.imu_settings(self._settings.imu)
        mount, source = mounts.imu_T_first() if rig.lidars else (None, "")
        if not rig.imu:
            return BodyFrame(None, mount)
        name = rig.imu.topic.sensor_name
        if self._anchored:
            imu: ImuSensor = AnchoredImu(name, settings, self._settings.uwb)
        elif rig.lidars:
            refine = rig.lidars[0].settings.refine_mount
            rig.mount_note = (
                f"taken from {source}" + " and refined" * refine
                if source
                else "not given, so it is estimated, starting from identity"
            )
            imu = ImuSensor(
                name,
                settings,
                mount,
                refine or not source,
                estimate_offset=not rig.calibration.cameras,
            )
        else:
            imu = ImuSensor(name, settings)
        imu.buffer.scale, imu.buffer.crazyflie, self.sensors[rig.imu] = (
            rig.calibration.imu_scale,
            rig.is_crazyflie,
            imu,
        )
        return BodyFrame(imu)

    def _make_tie(self) -> WorldTie | None:
        first, uwb = self._first, self._settings.uwb
        if self._anchored or not (self._landmarks or uwb.anchors):
            return None
        if isinstance(first, LocalizingLidar):
            return WorldTie(by_map=lambda: first.world_T_solved)
        tie = WorldTie()
        if first:
            tie.begin_drifting()
        return tie

    def _shared_sensor(self, stream: Stream) -> Sensor:
        """All UWB topics feed one sensor, and so do all cameras."""
        rig, name = self._rig, stream.topic.sensor_name
        kin = rig.uwb if stream in rig.uwb else rig.cameras
        if known := next((self.sensors[other] for other in kin if other in self.sensors), None):
            return known
        if stream in rig.uwb and self.tie:
            return TiedUwb(name, self._settings.uwb, self._anchors(), self._body, self.tie)
        if stream in rig.uwb:
            imu = self._body.imu
            return UwbSensor(
                name,
                self._settings.uwb,
                self._anchors(),
                imu if isinstance(imu, AnchoredImu) else None,
            )
        cameras = rig.calibration.cameras
        require_cameras(cameras, self._settings.rig.calibration)
        if len(cameras) == 1 and not (rig.imu or rig.lidars or self._landmarks):
            raise InputError(
                "One camera alone cannot tell the scale. Add an IMU, a second camera or --landmarks."
            )
        points = (self._landmarks, self.tie) if self._landmarks and self.tie else None
        return VisualSensor(name, cameras, self._settings.camera, self._body, points, self._first)

    def _anchors(self) -> Anchors:
        anchors = require_anchors(self._settings.uwb)
        if len(anchors.ids) < 4 and not any(stream.two_way for stream in self._rig.uwb):
            raise InputError(
                f"TDoA among the 3 anchors in {self._settings.uwb.anchors} cannot fix a position. Use four or more."
            )
        return anchors
