"""The outputs that are for looking at. Each is built only while someone listens."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, Protocol, cast

import numpy as np
from geometry_msgs.msg import Point
from nav_msgs.msg import Path
from numpy.lib.recfunctions import unstructured_to_structured
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import Marker, MarkerArray

from gptr_ros.arrays import NS_PER_S, Bools, Floats
from gptr_ros.errors import MessageError
from gptr_ros.estimation.estimator import Update
from gptr_ros.estimation.schedule import LEAP
from gptr_ros.geometry import rigid
from gptr_ros.messages.clock_steps import stepped_ns
from gptr_ros.messages.clouds import Cloud, decode_cloud, encode_cloud
from gptr_ros.messages.poses import make_stamped_pose
from gptr_ros.messages.serialization import Composer
from gptr_ros.messages.stream import Stream
from gptr_ros.nodes.fixes import FixPublisher
from gptr_ros.nodes.map_clouds import MapClouds
from gptr_ros.nodes.session_view import SessionView
from gptr_ros.pipeline.undistortion import undistort
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.roles import HasBeacons, Mapper
from gptr_ros.trajectory import state

_PATH_POSES, _PATH_STEP = 1000, 0.05  # the most poses, and the least metres between them
_MOST_BEACONS, _GREEN = 500, (0.2, 0.8, 0.4)
_NEARLY_NS = NS_PER_S // 50  # a scan's last few points may be placed by propagation


class _CloudStream(Protocol):
    def scan(self, cloud: Cloud) -> tuple[Scan, Bools]: ...


class Displays:
    def __init__(self, node: Any, map_clouds: MapClouds) -> None:
        self._map_clouds = map_clouds
        self._cloud = node.create_publisher(PointCloud2, "gptr/cloud", 5)
        self._map = node.create_publisher(PointCloud2, "gptr/map", 1)
        self._path = node.create_publisher(Path, "gptr/path", 1)
        self._markers = node.create_publisher(MarkerArray, "gptr/markers", 1)
        self._composer, self._fixes = Composer("cdr"), FixPublisher(node)
        self._scans: deque[tuple[int, Stream, bytes]] = deque(maxlen=40)
        self._poses: deque[tuple[Floats, Any]] = deque(maxlen=_PATH_POSES)
        self._shown: dict[Any, float] = {}

    def begin(self, view: SessionView, is_fresh: bool) -> None:
        """A new session has made its first update. Clouds that waited for an earlier one go."""
        if is_fresh and self._poses:  # an earlier run has been shown
            self._poses.clear()
            self._map_clouds.send_prior()
        self._shown.clear()
        reach_ns = view.estimator.schedule.nanoseconds(view.estimator.schedule.newest + LEAP)
        for scan in [scan for scan in self._scans if scan[0] > reach_ns]:
            self._scans.remove(scan)

    def queue_clouds(self, stream: Stream, raws: Sequence[bytes], end_ns: int) -> None:
        if self._cloud.get_subscription_count():
            self._scans.extend((end_ns, stream, raw) for raw in raws)

    def show(self, view: SessionView, update: Update) -> None:
        while self._scans and self._scans[0][0] <= update.time_ns + _NEARLY_NS:
            self._show_message(view, update, *self._scans.popleft()[1:])
        while (
            view.session.sweeps
            and view.session.sweeps[0].times_ns[-1] <= update.time_ns + _NEARLY_NS
        ):
            scan = Scan(*view.session.sweeps.popleft()[:3])
            if self._cloud.get_subscription_count():
                values = np.column_stack(scan[1:]).astype(np.float32)
                records = unstructured_to_structured(values, names=[*"xyz", "intensity"])
                self._show_cloud(view, update, view.rig.lidars[0], records, scan)
        self._extend_path(view, update)
        self._fixes.publish(view, update)
        for publisher, period, build in (
            (self._path, 0.45, self._build_path),
            (self._map, 0.95, self._build_map),
            (self._markers, 0.25, self._build_markers),
        ):
            if (
                update.end - self._shown.get(publisher, -math.inf) > period
                and publisher.get_subscription_count()
            ):
                self._shown[publisher] = update.end
                if (message := build(view, update)) is not None:
                    publisher.publish(message)

    def _show_message(self, view: SessionView, update: Update, stream: Stream, raw: bytes) -> None:
        try:
            cloud = decode_cloud(raw, stream.topic)
            scan, valid = cast(_CloudStream, stream).scan(cloud)
        except MessageError:
            return  # its stream has counted it
        scan = scan._replace(times_ns=scan.times_ns - stepped_ns(raw))
        self._show_cloud(view, update, stream, cloud.records.compress(valid), scan)

    def _show_cloud(
        self, view: SessionView, update: Update, stream: Stream, records: Any, scan: Scan
    ) -> None:
        lidar = next(
            (s for s in view.session.platform.all(Mapper) if s.name == stream.topic.sensor_name),
            None,
        )
        if not (lidar and lidar.nominal_mounts):
            return
        problem, (frame, first_T_frame) = update.solution.problem, view.cloud_frame(update)
        carried = (problem.curves[lidar.track], lidar.track_T_lidar), (problem.curve, first_T_frame)
        if cloud := undistort(records, scan, *carried, view.estimator.schedule, frame):
            cloud = cloud._replace(stamp_ns=cloud.stamp_ns + view.stamps.offset_ns)
            self._cloud.publish(encode_cloud(cloud, self._composer))

    def _extend_path(self, view: SessionView, update: Update) -> None:
        """The path is made of the oldest pose in each window, which has been smoothed the most."""
        problem = update.solution.problem
        frames = view.frames
        world, world_T_solved = view.world()
        if self._poses and self._poses[0][1].header.frame_id != world:
            self._poses.clear()
        pose = (
            world_T_solved
            @ state.pose_of(problem.curve.knots[0])
            @ view.estimator.body.track_T_body(problem)
            @ frames.body_T_base
        )
        if not self._poses or np.linalg.norm(pose[:3, 3] - self._poses[-1][0]) > _PATH_STEP:
            stamp_ns = (
                view.estimator.schedule.nanoseconds(problem.curve.start) + view.stamps.offset_ns
            )
            quat = rigid.quat_from_rotation(pose[:3, :3])
            self._poses.append(
                (
                    pose[:3, 3],
                    make_stamped_pose(stamp_ns, world, pose[:3, 3], quat, self._composer),
                )
            )

    def _build_path(self, view: SessionView, update: Update) -> bytes:
        header = self._composer.header(update.time_ns + view.stamps.offset_ns, view.world()[0])
        return self._composer.serialize(
            self._composer.make("nav_msgs/Path", header, [pose for _, pose in self._poses])
        )

    def _build_map(self, view: SessionView, update: Update) -> bytes | None:
        for sensor in view.session.platform.all(Mapper):
            if sensor.has_map:
                world, world_T_solved = view.world()
                points = rigid.apply(world_T_solved, sensor.map_points())
                return self._map_clouds.encode(
                    update.time_ns + view.stamps.offset_ns, world, points
                )
        return None

    def _build_markers(self, view: SessionView, update: Update) -> MarkerArray:
        def marker(
            kind: str, shape: int, size: float, rgb: tuple[float, float, float], **fields: Any
        ) -> Marker:
            made = Marker(ns=kind, type=shape, **fields)
            made.header.frame_id = view.world()[0]
            made.header.stamp = Time(nanoseconds=update.time_ns + view.stamps.offset_ns).to_msg()
            made.scale.x = made.scale.y = made.scale.z = size
            made.color.r, made.color.g, made.color.b, made.color.a = *rgb, 1.0
            return made

        in_map = view.world()[0] == view.frames.map
        knots = rigid.apply(view.world()[1], update.solution.problem.curve.knots[:, state.POSITION])
        markers = [
            marker("knots", Marker.SPHERE_LIST, 0.04, (1.0, 0.7, 0.2), points=_points(knots))
        ]
        for sensor in view.session.platform.all(HasBeacons) if in_map else ():
            if not (beacons := sensor.beacons):
                continue
            shown = _points(beacons.positions[:: len(beacons.ids) // _MOST_BEACONS + 1])
            size = 0.15 if beacons.are_labelled else 0.02
            markers.append(marker(beacons.kind, Marker.CUBE_LIST, size, _GREEN, points=shown))
            above = (
                _points(beacons.positions + np.array([0, 0, 0.25])) if beacons.are_labelled else []
            )
            for i, place in enumerate(above):
                label = str(beacons.ids[i])
                markers.append(
                    marker(
                        "anchor ids",
                        Marker.TEXT_VIEW_FACING,
                        0.25,
                        (1.0, 1.0, 1.0),
                        id=i,
                        text=label,
                    )
                )
                markers[-1].pose.position = place
        world_T_solved, points = view.world()[1], update.solution.problem.points[0]
        if len(near := points[points[:, 3] > 0.01]):
            places = _points(rigid.apply(world_T_solved, near[:, :3] / near[:, 3:]))
            markers.append(
                marker("landmarks", Marker.SPHERE_LIST, 0.03, (1.0, 0.4, 0.4), points=places)
            )
        return MarkerArray(markers=markers)


def _points(rows: Floats) -> list[Point]:
    return [Point(x=x, y=y, z=z) for x, y, z in rows.tolist()]
