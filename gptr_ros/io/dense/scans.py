"""A recording's scans, decoded as the run did, with each point placed by the pose at its own time."""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from gptr_ros.arrays import Floats, Ints, norms
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.io.dense.finished_run import FinishedRun
from gptr_ros.io.recordings.playback import play, primed, static_frames
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.stream import Stream
from gptr_ros.messages.tf import TF_MESSAGE
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Selection
from gptr_ros.sensors.lidar.laser.actuator import find_actuator
from gptr_ros.sensors.lidar.streams.laser import JOINT_STATE, JointPoses, Rays
from gptr_ros.sensors.measurements import Scan

log = logging.getLogger(__name__)


class PlacedScan(NamedTuple):
    lidar: str
    times_ns: Ints
    world: Floats
    intensities: Floats
    stamp_ns: int
    """The middle of its time."""
    world_T_lidar: Floats
    """At the stamp."""
    is_whole: bool
    """False for the few lines of an actuated LiDAR."""


def placed_scans(
    run: FinishedRun, recording: Recording, counts: Counter[str]
) -> Iterator[PlacedScan]:
    """Points from before or after the trajectory are counted as `outside`."""
    rig = _lidars_of(run, recording)
    names = [stream.topic.sensor_name for stream in rig.lidars]
    mounts = {name: run.mounts(name, name == names[0]) for name in names}
    for name in names:
        if mounts[name] is None:
            log.warning("Left out %s: the run did not find its mount.", name)
    for name, scan, is_whole in _scans(rig, recording):
        if not (mount := mounts[name]):
            continue
        if not (inside := run.covers(scan.times_ns)).all():
            counts["outside"] += int((~inside).sum())
            scan = Scan(*(column[inside] for column in scan))
        if not len(points := scan.points):
            continue
        if offset := run.estimated(f"{name}_range_offset", 0)[0]:
            points = points * (1 - offset / norms(points))[:, None]
        stamp_ns = (int(scan.times_ns.min()) + int(scan.times_ns.max())) // 2
        body_T_lidar = mount[1][max(mount[0].searchsorted(stamp_ns) - 1, 0)]
        world = run.trajectory.transform(scan.times_ns, rigid.apply(body_T_lidar, points))
        pose = run.world_T_body(stamp_ns) @ body_T_lidar
        yield PlacedScan(name, scan.times_ns, world, scan.intensities, stamp_ns, pose, is_whole)


def _lidars_of(run: FinishedRun, recording: Recording) -> Rig:
    kind, topics = run.settings.kinds["lidar"], []
    for name, topic in run.sensors.items():
        found = recording.find(topic)
        is_lidar = "point_times" in run.summary["sensors"][name].get("found", {})
        if is_lidar and not found:
            raise InputError(
                f"The run used {topic}, but the input has only {recording.listing()}. Give the run's own recording."
            )
        if found and (is_lidar or found.type in (JOINT_STATE, TF_MESSAGE)):
            topics.append(found)
    if not any(map(kind.takes, topics)):
        raise InputError(f"The run in {run.folder} used no LiDAR, so there are no points to place.")
    return Rig(Selection().with_topics("lidar", topics), run.settings)


def _scans(rig: Rig, recording: Recording) -> Iterator[tuple[str, Scan, bool]]:
    batches: Iterator[tuple[int, Stream, Any]] = primed(play(recording, rig.streams))
    first = rig.lidars[0]
    actuator = find_actuator(rig.of("lidar"), static_frames(recording))
    for _, stream, batch in batches:
        if actuator and (stream is first or stream.optional):
            assert isinstance(batch, Rays | JointPoses)
            yield first.topic.sensor_name, Scan(*actuator(batch)[:3]), False
        elif not stream.optional:
            yield stream.topic.sensor_name, Scan(*batch), True
