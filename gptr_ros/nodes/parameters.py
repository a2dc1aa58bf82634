"""The schema of settings as ROS parameters."""

from typing import Any

from rcl_interfaces.msg import ParameterDescriptor

from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files.settings import (
    build_settings,
    flatten,
    parse_assignments,
    read_config,
    schema,
    shared_key,
)


def declare(node: Any, name: str, default: Any, description: str) -> Any:
    """Typed loosely, so that 1 serves for 1.0; whoever reads the value checks it."""
    descriptor = ParameterDescriptor(description=description, read_only=True, dynamic_typing=True)
    return node.declare_parameter(name, default, descriptor).value


def declare_settings(node: Any) -> Settings:
    """Defaults come from the `config` parameter's file or preset, and ROS's overrides go on top."""
    config = declare(
        node, "config", "", "A preset's name or a settings file, which other parameters override."
    )
    defaults = flatten(
        build_settings(read_config(str(config)) if config else {}).model_dump(mode="json")
    )
    values = {
        key: declare(node, key, defaults[key], field.description or "") for key, field in schema()
    }
    for key in dict.fromkeys([*defaults, *node._parameter_overrides]):
        if shared_key(key) != key:
            values[key] = declare(node, key, defaults.get(key), f"One sensor's {shared_key(key)}.")
    for key, value in values.items():
        if isinstance(value, str):
            values |= parse_assignments([f"{key}={value}"])
    # Undeclared overrides are otherwise dropped without a word. Those with a dot were meant for us.
    strays = [
        key for key in node._parameter_overrides if "." in key and not node.has_parameter(key)
    ]
    return build_settings(
        values | dict.fromkeys(key for key in strays if not key.startswith("qos_overrides."))
    )
