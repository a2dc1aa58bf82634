"""Settings from presets, ROS 2 parameter files and KEY=VALUE pairs."""

import difflib
import os
from collections.abc import Iterable, Iterator, Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.rig.settings import Section
from gptr_ros.sensors import registry
from gptr_ros.share import share_folder
from gptr_ros.tables.yaml_files import read_yaml

CALIBRATING = ("trajectory.knot_spacing=0.01",)  # the defaults that `gptr calibrate` changes
_NOT_OURS = ("use_sim_time", "qos_overrides.")  # ROS's own parameters, which may share the file

_OPTION_KEYS = {
    "prior_map": "lidar.map",
    "anchors": "uwb.anchors",
    "calibration": "rig.calibration",
    "landmarks": "camera.landmarks",
    "target": "camera.target",
    "intrinsics": "calibration.intrinsics",
    "imu_scale": "calibration.imu_scale",
}


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted((share_folder() / "config").glob("*.yaml"))}


def sections() -> dict[str, type[Section]]:
    """By name, in the order of the settings page."""
    core = {name: type(field.default) for name, field in Settings.model_fields.items()}
    last = {name: core.pop(name) for name in ("calibration", "node")}
    for kind in registry.kinds().values():
        core |= kind.sections()
    return core | last


def schema() -> Iterator[tuple[str, FieldInfo]]:
    """Every setting under its dotted key."""
    for name, section in sections().items():
        yield from ((f"{name}.{key}", field) for key, field in section.model_fields.items())


def flatten(tree: Mapping[Any, Any], prefix: str = "", depth: int = 0) -> dict[str, Any]:
    if depth > 8:
        raise InputError(f"The settings nest too deeply, at {prefix}. A setting has two levels.")
    flat = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}.", depth + 1))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def read_config(config: str) -> dict[str, Any]:
    """The values in a file or preset, in ROS 2's parameter layout or as plain sections."""
    path = Path(config) if Path(config).is_file() else presets().get(config.removesuffix(".yaml"))
    if path is None:
        raise InputError(
            f"{config!r} is neither a file nor a preset. The presets are {', '.join(presets())}."
        )
    tree = read_yaml(path) or {}
    if not isinstance(tree, Mapping):
        raise InputError(f"{path} should hold sections of settings, such as `lidar:`.")
    values = {
        key.rpartition("ros__parameters.")[2].lower(): value for key, value in flatten(tree).items()
    }
    return {
        key: value
        for key, value in values.items()
        if value is not None and not key.startswith(_NOT_OURS)
    }


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Values stay text for the schema to convert. A list is `1,2,3` or `[1, 2, 3]`."""
    values: dict[str, Any] = {}
    lists = {key for key, field in schema() if isinstance(field.default, tuple)}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(
                f"--set needs KEY=VALUE, such as trajectory.group=se3, not {assignment!r}."
            )
        values[key] = (
            text.strip("[]").replace(",", " ").split() if shared_key(key) in lists else text
        )
    return values


def shared_key(key: str) -> str:
    """The setting that a key gives: lidars.NAME.mount, or lidar.NAME.mount, is one LiDAR's lidar.mount."""
    section, *path = key.split(".")
    for kind in registry.kinds().values() if len(path) == 2 else ():
        if kind.plural and section in (kind.plural, kind.name):
            return f"{kind.name}.{path[1]}"
    return key


def build_settings(values: Mapping[str, Any]) -> Settings:
    settings = _validated({key: value for key, value in values.items() if shared_key(key) == key})
    for key, value in values.items():
        if (shared := shared_key(key)) != key:
            checked = attrgetter(shared)(_validated({shared: value}))
            kind, (_, name, field) = settings.kinds[shared.partition(".")[0]], key.split(".")
            if field in kind.shared_keys:
                raise InputError(f"{key} cannot differ between sensors. Set {shared}.")
            settings = settings.with_value(f"{kind.plural}.{name}.{field}", checked)
    return settings


def _validated(values: Mapping[str, Any]) -> Settings:
    known, tree = dict(schema()), dict[str, dict[str, Any]]()
    for key, value in values.items():
        if key not in known:
            same_name = [other for other in known if other.endswith(f".{key}")]
            nearest = (same_name or difflib.get_close_matches(key, known, n=1, cutoff=0))[0]
            raise InputError(f"Unknown setting {key!r}. Did you mean {nearest}?")
        section, name = key.split(".")
        tree.setdefault(section, {})[name] = value
    return Settings(**{name: _section(name, own) for name, own in tree.items()})


def _section(name: str, values: Mapping[str, Any]) -> Any:
    try:
        return sections()[name].model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        if not first["loc"]:
            raise InputError(f"{cause}.") from error
        field = str(first["loc"][0])
        raise InputError(
            f"{name}.{field} cannot be {values.get(field)!r}: {cause[0].lower()}{cause[1:]}."
        ) from error


def load_settings(
    config: str | None, assignments: Iterable[str] = (), defaults: Iterable[str] = ()
) -> Settings:
    given = (read_config(config) if config else {}) | parse_assignments(assignments)
    return build_settings(parse_assignments(defaults) | given)


def given_keys(settings: Settings) -> list[str]:
    """Those that a file or an assignment gave."""
    given = ((name, getattr(settings, name).model_fields_set) for name in sections())
    return [f"{name}.{key}" for name, keys in given for key in sorted(keys)]


def assignments_for(**options: object) -> list[str]:
    """Some options of the command line and of `gptr_ros.run` are short for settings."""
    return [
        f"{_OPTION_KEYS[name]}={','.join(map(str, value)) if isinstance(value, list | tuple) else value}"
        for name, value in options.items()
        if value
    ]


def settings_from(
    config: str | os.PathLike[str] | None,
    changes: Mapping[str, Any] | None,
    assignments: Iterable[str] = (),
) -> Settings:
    """For Python callers: a preset or a file, and values by dotted key or in nested sections."""
    if not isinstance(changes, Mapping | None):
        raise InputError(
            f'settings must be a dict, such as {{"lidar.max_range": 50}}, not {type(changes).__name__}.'
        )
    values = read_config(str(config)) if config else {}
    for key, value in flatten(changes or {}).items():
        if isinstance(value, str | os.PathLike):
            values |= parse_assignments([f"{key}={value}"])
        else:
            values[key] = value.tolist() if hasattr(value, "tolist") else value
    return build_settings(values | parse_assignments(assignments))
