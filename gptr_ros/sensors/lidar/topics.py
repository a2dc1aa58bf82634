"""Tell a LiDAR's own scans from the other clouds on a robot: maps, a planner's displays, a depth camera's."""

import re
from collections.abc import Sequence

import numpy as np

from gptr_ros.messages.clouds import Cloud, decode_cloud
from gptr_ros.messages.point_times import find_field
from gptr_ros.messages.serialization import Topic, read_header
from gptr_ros.messages.tf import is_above_the_base, is_world
from gptr_ros.rig.evidence import Evidence
from gptr_ros.rig.selection import Offer, looks_derived

_OF_A_CAMERA = re.compile("depth|camera|optical", re.IGNORECASE)
_OF_A_PROGRAM = re.compile("map|cost|regist|gptr", re.IGNORECASE)
_BEAM_FIELDS = {"ring", "line", "channel", "laser_id"}
_IMAGE_ROWS = 130  # more than a LiDAR has beams
_WIDEST_LENS = 2.0  # the tangent of half a depth camera's view: 127° in all
_REMEDY = "; lidar.topic can name it"


def of_cloud(topic: Topic, raw: bytes) -> Evidence:
    cloud = decode_cloud(raw, topic)
    names = cloud.records.dtype.names or ()
    if is_world(cloud.frame):
        return Evidence(cloud.frame, _unfixed(cloud.frame))
    if not len(cloud.records):
        return Evidence(cloud.frame, "its clouds are empty", is_final=False)
    if find_field(names) or _BEAM_FIELDS & set(names):
        return Evidence(cloud.frame, is_own=True)
    return Evidence(cloud.frame, "it is a depth camera's" if _is_depth_image(cloud) else "")


def of_laser(topic: Topic, raw: bytes) -> Evidence:
    frame = read_header(raw, topic.encoding).frame
    return Evidence(frame, "it is a depth camera's" if _OF_A_CAMERA.search(frame) else "")


def own_clouds(clouds: Sequence[Topic], offer: Offer) -> tuple[list[Topic], list[Topic]]:
    """The LiDARs' own, and the doubtful ones that may serve where nothing else can locate the robot."""
    names = {topic.name for topic in clouds}
    echoes = [t for t in clouds if t.name.endswith("points2") and t.name[:-1] in names]
    offer.leave_out(echoes, "it is the second return of the same LiDAR")
    sound, doubtful = [], []
    for topic, evidence in offer.heard([t for t in clouds if t not in echoes], of_cloud).items():
        if doubt := _doubt(topic, evidence, offer):
            offer.leave_out([topic], doubt + _REMEDY)
            # Some drivers call their own frame `map`, to spare their users a transform.
            if not (is_world(evidence.frame) and _OF_A_PROGRAM.search(topic.name)):
                doubtful.append(topic)
        else:
            sound.append(topic)
    offer.leave_out(sound, "its name suggests a processed copy of a LiDAR's cloud" + _REMEDY)
    own = [t for t in sound if not looks_derived(t.name)] or sorted(sound)[:1]
    return own, sorted(filter(offer.witness.has_waited, doubtful))


def best_lasers(lasers: Sequence[Topic], offer: Offer) -> list[Topic]:
    """A doubtful one comes last, and only once the others have had their time."""
    heard = offer.heard(lasers, of_laser)
    doubtful = [topic for topic in heard if heard[topic].doubt]
    for topic in doubtful:
        offer.leave_out([topic], heard[topic].doubt + _REMEDY)
    sound = sorted(
        (topic for topic in heard if topic not in doubtful),
        key=lambda t: (offer.rank("lidar.topic", t), looks_derived(t.name)),
    )
    return [*sound, *filter(offer.witness.has_waited, doubtful)]


def _doubt(topic: Topic, evidence: Evidence, offer: Offer) -> str:
    if evidence.doubt or evidence.is_own:
        return evidence.doubt
    if evidence.frame and is_above_the_base(evidence.frame, offer.witness.parents()):
        return _unfixed(evidence.frame)
    if _OF_A_CAMERA.search(topic.name) or _OF_A_PROGRAM.search(topic.name):
        return "its name suggests a map or a depth camera, and its points have no times or rings"
    return ""


def _unfixed(frame: str) -> str:
    return f"its frame {frame} is not fixed to the robot"


def _is_depth_image(cloud: Cloud) -> bool:
    """By its frame, by colour without intensity, by an image's shape, or by a view along z."""
    records, names = cloud.records, set(cloud.records.dtype.names or ())
    if _OF_A_CAMERA.search(cloud.frame) or (names & {"rgb", "rgba"} and "intensity" not in names):
        return True
    if min(cloud.rows, len(records) // cloud.rows) > _IMAGE_ROWS:
        return True
    x, y, z = (records[axis][:: len(records) // 1000 + 1] for axis in "xyz")
    with np.errstate(all="ignore"):
        seen = np.isfinite(z) & (z != 0)
        is_ahead = np.maximum(np.abs(x), np.abs(y)) < _WIDEST_LENS * z
    return bool(seen.any() and is_ahead[seen].all())
