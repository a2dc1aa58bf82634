"""A recording's topics: which to use, why it may be refused, and the truth that it may hold."""

import logging
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path

from gptr_ros.errors import InputError
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.recordings.euroc import converted_units, sensor_files
from gptr_ros.io.recordings.playback import first_frames
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.clouds import is_cloud
from gptr_ros.messages.poses import Poses, decode_poses
from gptr_ros.messages.serialization import Topic, read_header
from gptr_ros.rig.calibration import Calibration
from gptr_ros.rig.evidence import Evidence, Judge, Witness, weigh
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.rig.selection import Selection, select_topics

log = logging.getLogger(__name__)

_RAW_PACKETS = "Packet", "VelodyneScan", "UdpFrame"  # in the names of drivers' message types


class _Reader(Witness):
    def __init__(self, recording: Recording) -> None:
        self._recording = recording

    def evidence(self, topic: Topic, judge: Judge) -> Evidence | None:
        raws = map(itemgetter(1), self._recording.messages(topic.name))
        return weigh(topic, raws, judge) or Evidence()  # its stream will tell of the damage

    def parents(self) -> dict[str, str]:
        return first_frames(self._recording, "tf", "tf_static").parents()


def with_own_calibration(settings: BaseSettings, inputs: Sequence[Path]) -> BaseSettings:
    """With what a EuRoC folder brings along: its IMU's units, and its calibration where none is given."""
    if units := converted_units(inputs):
        settings = settings.changed("imu", **units)
    if settings.rig.calibration or not (files := sensor_files(inputs)):
        return settings
    log.info("Calibration: %s.", ", ".join(map(str, files)))
    return settings.changed("rig", calibration=",".join(map(str, files)))


def select_recorded(
    recording: Recording,
    settings: BaseSettings,
    calibration: Calibration,
    ignored: Sequence[str] = (),
) -> Selection:
    """Unlike a node, a run cannot wait for what is missing, so that is an error."""
    listing = recording.listing()
    for name in ignored:
        if not recording.find(name):
            raise InputError(f"--ignore {name}: there is no such topic. The input has {listing}.")
    topics = [topic for topic in recording.topics.values() if topic.count_hint]
    selection = select_topics(topics, settings, calibration, ignored, witness=_Reader(recording))
    if selection.missing:
        raise InputError(f"{selection.missing[0]}, but the input has only {listing}.")
    if selection.locating(settings):
        return selection
    if settings.uwb.anchors:
        raise InputError(
            f"There are anchors, but no UWB topic. Name a vendor's in uwb.topic. The input has {listing}."
        )
    for topic in recording.topics.values():
        if any(word in topic.type for word in _RAW_PACKETS):
            raise InputError(
                f"{topic.name} holds raw packets. Play them through the LiDAR's driver and record its clouds."
            )
    reasons = "".join(f" {name} is left out: {why}." for name, why in selection.left_out.items())
    raise InputError(
        f"Nothing here can locate the robot; that takes a point cloud, UWB, a camera, GNSS, "
        f"or a named topic of poses, positions or velocities.{reasons} "
        f"The input has {listing}."
    )


def read_truth(recording: Recording, source: str | None) -> Poses | None:
    """From a topic or a file. A topic then counts as empty, so that no sensor can be fed from it."""
    if source is None:
        return None
    if topic := recording.find(source):
        poses = decode_poses(map(itemgetter(1), recording.messages(topic.name)), topic)
        recording.topics[topic.name] = topic._replace(count_hint=0)
        return poses
    if not Path(source).is_file():
        raise InputError(
            f"--ground-truth {source} is neither a file nor a topic. The input has {recording.listing()}."
        )
    return read_poses(Path(source), lambda count: _scan_times(recording, count))


def _scan_times(recording: Recording, count: int) -> list[int]:
    """The stamps of the topic that has this many scans, if there is one."""
    for topic in recording.topics.values():
        is_scans = is_cloud(topic.type) or topic.type.endswith("/LaserScan")
        if is_scans and topic.count_hint == count:
            raws = map(itemgetter(1), recording.messages(topic.name))
            return [read_header(raw, topic.encoding).stamp_ns for raw in raws]
    return []
