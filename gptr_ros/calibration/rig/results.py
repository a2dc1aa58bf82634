"""A solved rig as its users take it: in their world, and as the settings that state it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.calibration.rig.batch import RigBatch
from gptr_ros.calibration.rig.findings import Finding
from gptr_ros.calibration.rig.lidar import LidarPart
from gptr_ros.calibration.rig.parts import SensorPart
from gptr_ros.calibration.rig.survey import Site, TagPart
from gptr_ros.geometry import rigid
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.gnss.front_end import GnssSensor
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich
from gptr_ros.trajectory.trajectory import Trajectory

_AT_THE_START = (
    "level, with its origin at the IMU's first place and x along the IMU's first heading"
)


def world_of(batch: RigBatch, site: Site | None, rig: Rig) -> tuple[str, Floats]:
    """In words, and as world_T_batch."""
    if site and site.frame:
        return "that of the given anchors", site.frame.own_T_world(batch.problem)
    for part in batch.parts:
        is_earth = isinstance(part, SensorPart) and isinstance(part.sensor, GnssSensor)
        if part.frame and (is_earth or (isinstance(part, LidarPart) and rig.settings.lidar.map)):
            words = "east, north and up from gnss.datum" if is_earth else "that of the prior map"
            return words, part.frame.own_T_world(batch.problem)
    return _AT_THE_START, np.eye(4)


def trajectory_in(batch: RigBatch, world_T_batch: Floats) -> Trajectory:
    own = batch.solution.trajectory
    knots, jacobian = state.change_world(batch.problem.curve.knots, world_T_batch)
    return own._with_knots(
        knots, sandwich(jacobian, own._covariances), sandwich(jacobian, own._cross_covariances)
    )


def anchors_in(batch: RigBatch, site: Site, world_T_batch: Floats) -> tuple[Floats, Floats]:
    """Positions and σ. Given anchors are in their own frame already."""
    change = np.eye(4) if site.frame else world_T_batch
    count = len(site.ids)
    blocks = batch.solution.covariance(site.places).reshape(count, 3, count, 3)[
        range(count), :, range(count)
    ]
    positions = rigid.apply(change, batch.solution.value(site.places).reshape(-1, 3))
    return positions, np.sqrt(np.diagonal(sandwich(change[:3, :3], blocks), 0, 1, 2))


def settings_of(
    batch: RigBatch, findings: Mapping[str, Finding], rig: Rig, is_surveyed: bool
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    streams = {stream.topic.sensor_name: stream for stream in rig.streams}
    tags = np.reshape(rig.settings.uwb.tags or (0.0, 0.0, 0.0), (-1, 3))
    for part in batch.parts:
        found = findings[part.name]
        if isinstance(part, TagPart):
            tags[part.tag] = found.pose[:3, 3]
            values |= {
                "uwb.tags": tags.ravel(),
                "uwb.time_offset": rig.settings.uwb.time_offset + found.offset,
                "uwb.range_offset": batch.problem.value(part.site.range_offset)[0],
            }
            continue
        stream = streams[part.name]
        own: dict[str, Any] = {
            "mount": rigid.xyz_rpy_from_transform(found.pose),
            "antenna": found.pose[:3, 3],
            "time_offset": getattr(stream.settings, "time_offset", 0.0) + found.offset,
        }
        if isinstance(part, SensorPart):
            for parameter in part.sensor.parameters if rig.kind_of(stream) == "odometry" else ():
                own["scale"] = stream.settings.scale / (1 + batch.problem.value(parameter)[0])
            if is_surveyed and isinstance(part.sensor, GnssSensor):
                values.setdefault("gnss.datum", part.sensor.datum.place)
        values |= {
            rig.key_of(stream, key): value
            for key, value in own.items()
            if hasattr(stream.settings, key)
        }
    return values
