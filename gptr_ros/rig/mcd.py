"""MCD's calibration file: under `body`, each sensor's `T` takes its coordinates to the body."""

import functools
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.tables.yaml_files import checked_transform, read_mapping, word

log = logging.getLogger(__name__)

_OUSTER = {"os_cloud_node_points": "os_sensor", "os_cloud_node_imu": "os_imu"}
_VECTORNAV = re.compile(r"vn[12]00[/_]imu$", re.I)  # the body: VN100 on the vehicle, else VN200
_TAG = re.compile(r"tag_?(\d+)", re.I)  # the topic /ltp_tag0/nlnf3 has the entry ltpb_tag0


def sensor_entries(tree: Mapping[str, Any], path: Path) -> dict[str, Mapping[str, Any]]:
    if not isinstance(sensors := tree.get("body"), Mapping):
        raise InputError(
            f"{path} has no `body:` with a `T:` for each sensor. Give MCD's calibration file."
        )
    return {word(k): v for k, v in sensors.items() if isinstance(v, Mapping) and "T" in v}


def read_mounts(path: Path, topics: Sequence[str]) -> dict[str, Floats]:
    """body_T_sensor for each of these topics."""
    entries, mounts = sensor_entries(read_mapping(path), path), {}
    for topic in topics:
        if (key := _key_of(topic, entries)) is not None:
            mounts[topic] = checked_transform(entries[key]["T"], f"{path}: body.{key}.T")
        elif _VECTORNAV.search(topic) and any(map(_VECTORNAV.search, entries)):
            _warn_of_the_other_rig(path, topic)
            mounts[topic] = np.eye(4)
        else:
            raise InputError(
                f"{path} has no mount for {topic} among {', '.join(entries)}. "
                f"Add `rostopic: {topic}` to its entry, or pass --ignore {topic}."
            )
    return mounts


def read_tags(path: Path) -> dict[int, Floats]:
    """Each UWB tag's position in the body, by its number."""
    return {
        number: checked_transform(entry["T"], f"{path}: body.{key}.T")[:3, 3]
        for key, entry in sensor_entries(read_mapping(path), path).items()
        if (number := tag_number(key)) is not None
    }


def tag_number(name: str) -> int | None:
    """In the name of an entry or a topic."""
    return int(match[1]) if (match := _TAG.search(name)) else None


@functools.cache
def _warn_of_the_other_rig(path: Path, topic: str) -> None:
    log.warning(
        "%s lists another VectorNav than %s, which is taken for the body. Check that the file is this rig's.",
        path.name,
        topic,
    )


def _key_of(topic: str, entries: Mapping[str, Any]) -> str | None:
    """The entry that names the topic, else the one that is named after it. A namespace may stand before."""
    name = "_" + topic.strip("/").replace("/", "_").lower()
    for key, entry in entries.items():
        if "rostopic" in entry and f"/{topic}".endswith("/" + str(entry["rostopic"]).lstrip("/")):
            return key
    wanted = next((f"_{key}" for known, key in _OUSTER.items() if name.endswith(known)), name)
    exact = [key for key in entries if wanted.endswith(f"_{key}")]
    livox = [
        key
        for key in entries
        if ("livox" in key or "mid70" in key) and "imu" not in key and name.endswith("livox_lidar")
    ]
    return next(iter(exact + livox), None)
