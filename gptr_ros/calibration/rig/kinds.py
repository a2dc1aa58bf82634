"""A recording in memory, and each kind's part in its calibration. Most kinds, and plugins, share the general one."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.calibration.rig import rough
from gptr_ros.calibration.rig.lidar import LidarPart
from gptr_ros.calibration.rig.parts import Part, SensorPart
from gptr_ros.calibration.rig.survey import Site, TagPart
from gptr_ros.calibration.start import Inertial
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.given_mounts import GivenMounts
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors import registry
from gptr_ros.sensors.checks import Fault, joined
from gptr_ros.sensors.imu.buffer import ImuBuffer
from gptr_ros.sensors.imu.stream import is_crazyflie
from gptr_ros.sensors.kind import Context
from gptr_ros.sensors.measurements import OdometryPoses, Ranges, Scan
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.sensors.timeline import Timeline, scattered
from gptr_ros.sensors.uwb.anchors import require_anchors
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)

_MOST_POINTS, _MOST_MAPPED = 10_000, 2_000_000  # of a scan, and of a LiDAR's map
_LEAST_NOISE = 1e-4, 1e-3  # densities of the gyro and the accelerometer


@dataclass(frozen=True)
class Recorded:
    """Times are seconds from the IMU's first sample."""

    rig: Rig
    batches: Mapping[Stream, Sequence[Any]]
    mounts: GivenMounts
    origin_ns: int
    samples: Timeline
    imu: Inertial

    @classmethod
    def of(
        cls, rig: Rig, batches: Mapping[Stream, Sequence[Any]], mounts: GivenMounts
    ) -> "Recorded | Fault":
        """Or a fault of the IMU's that a setting corrects."""
        assert rig.imu
        if rig.of("imu")[1:]:
            raise InputError(
                "A calibration needs the gyro and the accelerometer on one topic. Have the driver join them."
            )
        for check in registry.kinds()["imu"].checks():
            for batch in batches[rig.imu]:
                if found := check.of_batch(rig, rig.imu, batch):
                    return found[0]
        raw = joined(batches[rig.imu])
        origin_ns, buffer = (
            int(raw.times_ns.min()),
            ImuBuffer(rig.imu.topic.name, rig.settings.imu, _LEAST_NOISE),
        )
        buffer.scale, buffer.crazyflie = (
            rig.calibration.imu_scale,
            is_crazyflie(rig.selection.topics),
        )
        buffer.add((raw.times_ns - origin_ns) / NS_PER_S, raw)
        samples = buffer.between(-np.inf, np.inf)
        imu = Inertial(samples.times, samples["samples"][:, :3], samples["samples"][:, 3:6])
        return cls(rig, batches, mounts, origin_ns, samples, imu)

    @property
    def inertial_batches(self) -> dict[Stream, Sequence[Any]]:
        return {stream: self.batches[stream] for stream in self.rig.of("imu")}

    def seconds(self, times_ns: Ints) -> Floats:
        return (times_ns - self.origin_ns) / NS_PER_S

    def curve_of(self, trajectory: Trajectory) -> Curve:
        curve = trajectory._curve
        return Curve(curve.model, (trajectory.start_ns - self.origin_ns) / NS_PER_S, curve.knots)

    def joined(self, streams: Sequence[Stream]) -> Any:
        """All their rows, in order of time."""
        batches = [batch for stream in streams for batch in self.batches[stream]]
        columns = list(map(np.concatenate, zip(*batches, strict=True)))
        order = np.argsort(columns[0], kind="stable")
        return type(batches[0])(*(column[order] for column in columns))

    def given(self, stream: Stream) -> Floats | None:
        if stream not in self.rig.lidars:
            return self.mounts.body_T(stream)
        first = self.mounts.imu_T_first()[0]
        if stream is self.rig.lidars[0] or (own := self.mounts.first_T(stream)) is None:
            return first if stream is self.rig.lidars[0] else None
        return own if first is None else first @ own


def worth_keeping(batch: Any) -> Any:
    if isinstance(batch, Scan) and len(batch.points) > _MOST_POINTS:
        rows = scattered(len(batch.points), _MOST_POINTS / len(batch.points))
        return Scan._make(column[rows] for column in batch)
    return batch


def keeps_its_place(part: Part) -> bool:
    """Whether its path stays in one frame, as that of wheels does not."""
    return not isinstance(part, SensorPart) or Measures.POSITION in part.sensor.measures


def parts_of(
    recorded: Recorded, survey: bool, odometry: Callable[[Sequence[Stream]], Curve]
) -> tuple[list[Part], Site | None]:
    """`odometry` estimates a LiDAR's path from its scans alone."""
    rig, parts, site = recorded.rig, list[Part](), None
    for kind in rig.settings.kinds:
        streams = [stream for stream in rig.of(kind) if not stream.optional]
        if kind == "lidar":
            parts += [_of_lidar(recorded, stream, odometry([stream])) for stream in streams]
        elif kind == "uwb" and streams:
            ranges: Ranges = recorded.joined(streams)
            anchors = require_anchors(rig.settings.uwb) if rig.settings.uwb.anchors else None
            site = Site(
                recorded.seconds(ranges.times_ns), ranges, anchors, survey, rig.settings.uwb
            )
            parts += _of_tags(recorded, streams, site)
        elif kind not in ("imu", "camera"):
            parts += [part for stream in streams if (part := _of_any(recorded, stream))]
    return parts, site


def _of_lidar(recorded: Recorded, stream: Stream, path: Curve) -> Part:
    scans, points = recorded.joined([stream]), Timeline()
    rows = scattered(len(scans.points), _MOST_MAPPED / len(scans.points))
    points.add(recorded.seconds(scans.times_ns[rows]), points=scans.points[rows])
    name, given = stream.topic.sensor_name, recorded.given(stream)
    found = rough.of_path(name, path, points.times, recorded.imu, _rotation(given))
    return LidarPart(name, given, found, path, points, stream.settings)


def _of_tags(recorded: Recorded, streams: Sequence[Stream], site: Site) -> list[Part]:
    """A tag goes by its topic's name, or by that and its number where a topic carries several."""
    places = np.reshape(recorded.rig.settings.uwb.tags or (0.0, 0.0, 0.0), (-1, 3))
    parts: dict[int, Part] = {}
    for stream in streams:
        tags = np.unique(recorded.joined([stream]).tags).tolist()
        for tag in tags:
            name = stream.topic.sensor_name + f"_{tag}" * (len(tags) > 1)
            parts.setdefault(tag, TagPart(name, places[tag], site, tag))
    return list(parts.values())


def _of_any(recorded: Recorded, stream: Stream) -> Part | None:
    """Its front end is alone on a platform, and sits at the body, so that its factors are on its own frame."""
    rig, platform, name = recorded.rig, Platform(), stream.topic.sensor_name
    platform.mounts[name] = np.eye(4)
    context = Context(rig, recorded.mounts, _never_alone, platform, {})
    if not (sensor := rig.settings.kinds[rig.kind_of(stream)].sensor(stream, context)):
        return None
    platform.add(sensor)
    rows, given = recorded.joined([stream]), recorded.given(stream)
    sensor.add(times := recorded.seconds(rows.times_ns), rows)
    path = found = None
    if poses := _poses_in(rows, sensor):
        path = recorded.curve_of(Trajectory.fit(rows.times_ns, *poses))
        found = rough.of_path(name, path, times, recorded.imu, _rotation(given))
    return SensorPart(sensor, given, found, path)


def _poses_in(rows: Any, sensor: Sensor) -> tuple[Floats, Floats] | None:
    if isinstance(rows, OdometryPoses):
        return rows.poses[:, 3], rigid.quat_from_rotation(rows.poses[:, :3])
    is_pose = (Measures.POSITION | Measures.HEADING) in sensor.measures and getattr(
        rows, "values", np.zeros(0)
    ).shape[1:] == (7,)
    return (rows.values[:, :3], rows.values[:, 3:]) if is_pose else None


def _rotation(pose: Floats | None) -> Floats:
    return np.eye(3) if pose is None else pose[:3, :3]


def _never_alone(*_: Any) -> Any:
    raise InputError(
        "A sensor that runs an estimator of its own cannot be calibrated. Pass --ignore with its topic."
    )
