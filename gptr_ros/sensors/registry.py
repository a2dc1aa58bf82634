"""The kinds of sensor: the built-in ones, and those that installed packages or a program register."""

import functools
import importlib
import logging
from importlib.metadata import entry_points

from gptr_ros.errors import InputError
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.sensors.kind import SensorKind

log = logging.getLogger(__name__)

ENTRY_POINTS = "gptr_ros.sensors"
# Each is a folder with a `kind.py`. Sensors are built in this order, and the first one's clock and frame lead.
_BUILT_IN = [
    "lidar",
    "uwb",
    "camera",
    "gnss",
    "pose",
    "position",
    "velocity",
    "height",
    "odometry",
    "imu",
]


@functools.cache
def kinds() -> dict[str, SensorKind]:
    """By name. A plugin that fails to load is named in the log, and left out."""
    found = {name: importlib.import_module(f"{__package__}.{name}.kind").KIND for name in _BUILT_IN}
    for entry in entry_points(group=ENTRY_POINTS):
        try:
            _add(found, entry.load())
        except (Exception, SystemExit) as error:
            log.warning(
                "The sensor plugin %s (%s) failed to load, and is left out: %r. Reinstall or remove its package.",
                entry.name,
                entry.value,
                error,
            )
    return found


def register_kind(kind: SensorKind | type[SensorKind]) -> None:
    """Make a kind known to every `Pipeline` and run that is made from now on."""
    _add(kinds(), kind)


def _add(known: dict[str, SensorKind], kind: SensorKind | type[SensorKind]) -> None:
    kind = kind() if isinstance(kind, type) else kind
    if not (isinstance(kind, SensorKind) and getattr(kind, "name", "").isidentifier()):
        raise InputError(f"{kind!r} is not a SensorKind whose name is a word.")
    if type(known.get(kind.name)) is type(kind):
        return  # both its entry point and the program have registered it
    if (
        not (getattr(kind, "message_types", ()) and hasattr(kind, "arrays"))
        or "topic" not in kind.settings.model_fields
    ):
        raise InputError(
            f"The kind {kind.name} needs message_types, arrays, and settings that have a topic."
        )
    for section in kind.sections().values():
        section()  # every setting needs a default
    taken = {name for other in known.values() for name in (other.plural, *other.sections()) if name}
    if clashes := {kind.plural, *kind.sections()} & {
        *taken,
        *BaseSettings.model_fields,
        *dir(BaseSettings),
    }:
        raise InputError(f"The name {min(clashes)!r} is taken. Give the kind another.")
    known[kind.name] = kind
