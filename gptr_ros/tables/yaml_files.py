"""The one reader of YAML and JSON. It makes plain values only, and not too many."""

import json
import re
from collections import UserDict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from gptr_ros import limits
from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.tables.text import read_text


def read_yaml(path: Path) -> Any:
    text = re.sub(
        r"\A\s*%YAML:.*", "", read_text(path, limits.TREE_BYTES)
    )  # OpenCV's first line is no YAML
    try:
        with suppress(json.JSONDecodeError):
            return _bounded(json.loads(text), path)
        return _bounded(yaml.load(text, _Loader), path)
    except RecursionError as error:
        raise InputError(
            f"{path} nests more than {limits.TREE_DEPTH} levels deep. Check that it is the right file."
        ) from error
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{path}{place} is not valid YAML or JSON: {getattr(error, 'problem', error)}. Correct that line."
        ) from error


def read_mapping(path: Path) -> Mapping[str, Any]:
    """Its keys are found in any letter case."""
    tree = _caseless(read_yaml(path))
    return tree if isinstance(tree, Mapping) else {}


def word(value: object) -> str:
    return str(value).strip().lower()


class _Caseless(UserDict[str, Any]):
    """A key that is not there as spelled is looked for in other cases."""

    def __missing__(self, key: str) -> Any:
        for own, value in self.data.items():
            if word(own) == word(key):
                return value
        raise KeyError(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __contains__(self, key: object) -> bool:
        return word(key) in map(word, self.data)


def _caseless(tree: Any) -> Any:
    if isinstance(tree, dict):
        return _Caseless({key: _caseless(value) for key, value in tree.items()})
    return list(map(_caseless, tree)) if isinstance(tree, list) else tree


class _Loader(yaml.SafeLoader):
    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        """Merged aliases double at every level. And of a key that stands twice, one would be lost unseen."""
        keys = [
            key.value for key, _ in node.value if isinstance(key.value, str) and key.value != "<<"
        ]
        if len(set(keys)) < len(keys) and not hasattr(node, "merged"):
            twice = next(key for i, key in enumerate(keys) if key in keys[:i])
            raise yaml.MarkedYAMLError(
                problem=f"the key {twice!r} stands twice", problem_mark=node.start_mark
            )
        super().flatten_mapping(node)
        node.merged = True  # type: ignore[attr-defined]
        if len(node.value) > limits.TREE_VALUES:
            raise yaml.MarkedYAMLError(problem="its aliases make too many values")


def _bounded(tree: Any, path: Path) -> Any:
    level, count = [tree], 0
    for _ in range(limits.TREE_DEPTH):
        groups = [
            item.values() if isinstance(item, dict) else item
            for item in level
            if isinstance(item, dict | list)
        ]
        if (count := count + sum(map(len, groups))) > limits.TREE_VALUES:
            raise InputError(
                f"{path} holds more than {limits.TREE_VALUES} values. Check that it is the right file."
            )
        if not (level := [item for group in groups for item in group]):
            return tree
    raise RecursionError


def checked_transform(rows: Any, place: str) -> Floats:
    """A 4×4 matrix from a file, whose rotation may have been rounded to a few digits."""
    try:
        matrix = np.array(rows, dtype=float).reshape(4, 4)
    except (TypeError, ValueError):
        matrix = np.zeros((4, 4))
    rotation = matrix[:3, :3]
    proper = np.isfinite(matrix).all() and np.linalg.det(rotation) > 0
    if not (proper and np.allclose(rotation @ rotation.T, np.eye(3), atol=0.01)):
        raise InputError(f"{place} is not a rigid transform. Give four rows of four numbers.")
    return rigid.transform(
        rigid.rotation_from_quat(rigid.quat_from_rotation(rotation)), matrix[:3, 3]
    )
