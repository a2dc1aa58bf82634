"""The whole schema of settings, built from the registry of sensor kinds."""

from collections.abc import Mapping
from typing import Any

from pydantic import model_validator

from gptr_ros.rig.schema import BaseSettings
from gptr_ros.sensors import registry
from gptr_ros.sensors.kind import SensorKind


class Settings(BaseSettings):
    @property
    def kinds(self) -> Mapping[str, SensorKind]:
        return {name: kind for name, kind in registry.kinds().items() if hasattr(self, name)}

    @model_validator(mode="before")
    @classmethod
    def _with_every_kind(cls, given: dict[str, Any]) -> dict[str, Any]:
        tree = {name: given[name] for name in cls.model_fields if name in given}
        for kind in registry.kinds().values():
            for name, section in kind.sections().items():
                tree[name] = section.model_validate(given.get(name, {}))
            if kind.plural:
                tree[kind.plural] = dict(given.get(kind.plural, {}))
        if unknown := given.keys() - tree.keys():
            raise ValueError(f"there is no section of settings named {min(unknown)!r}")
        return tree
