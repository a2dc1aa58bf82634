"""MCD's calibration file: under `body`, each sensor's `T` takes its coordinates to the body."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.io.files.yaml_files import checked_transform, read_yaml

_OUSTER = {"os_cloud_node_points": "os_sensor", "os_cloud_node_imu": "os_imu"}


def read_mounts(path: Path, topics: Sequence[str]) -> dict[str, Floats]:
    """body_T_sensor for each of these topics."""
    tree = read_yaml(path)
    sensors = tree.get("body") if isinstance(tree, Mapping) else None
    if not isinstance(sensors, Mapping):
        raise InputError(
            f"{path} has no `body:` with a `T:` for each sensor. Give MCD's calibration file."
        )
    entries = {str(k).lower(): v for k, v in sensors.items() if isinstance(v, Mapping) and "T" in v}
    mounts = {}
    for topic in topics:
        if (key := _key_of(topic, entries)) is None:
            raise InputError(
                f"{path} has no mount for {topic} among {', '.join(entries)}. "
                f"Add `rostopic: {topic}` to its entry, or pass --ignore {topic}."
            )
        mounts[topic] = checked_transform(entries[key]["T"], f"{path}: body.{key}.T")
    return mounts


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
        if "livox" in key and "imu" not in key and name.endswith("livox_lidar")
    ]
    return next(iter(exact + livox), None)
