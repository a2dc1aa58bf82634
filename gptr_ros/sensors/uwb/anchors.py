"""Anchor positions from .npz, UTIL's survey text, CSV or YAML."""

import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.disk import read_arrays
from gptr_ros.errors import InputError
from gptr_ros.sensors.measurements import Anchors
from gptr_ros.sensors.uwb.plane import Plane
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.tables.text import Table, read_table
from gptr_ros.tables.yaml_files import read_yaml

_FLAT = 0.1  # metres of RMS extent, below which the anchors do not span a direction


def require_anchors(settings: UwbSettings) -> Anchors:
    """The anchors, if they can fix a position."""
    if not settings.anchors:
        raise InputError(
            "UWB needs the anchors' positions. Give their file with --anchors, or in uwb.anchors."
        )
    path = Path(settings.anchors).expanduser()
    anchors = read_anchors(path)
    centred = anchors.positions - anchors.positions.mean(axis=0)
    extents = np.linalg.svd(centred, compute_uv=False) / np.sqrt(len(centred))
    if len(anchors.ids) < 3 or extents[1] < _FLAT:
        cause = "lie on one line" if len(anchors.ids) > 2 else f"are only {len(anchors.ids)}"
        raise InputError(
            f"The anchors in {path} {cause}, which cannot fix a position. Use four or more, not in one plane."
        )
    plane = Plane.through(anchors.positions)
    is_told = settings.start_near or settings.side != "auto"
    if plane and extents[2] < _FLAT and not (plane.is_level or is_told):
        raise InputError(
            f"The anchors in {path} lie in one plane that is upright, so a mirror image fits as well. "
            "Move one off the plane, or tell the side with --initial-pose or uwb.start_near."
        )
    return anchors


def read_anchors(path: Path) -> Anchors:
    reader = {".npz": _from_npz, ".yaml": _from_yaml, ".yml": _from_yaml, ".json": _from_yaml}.get(
        path.suffix.lower(), _from_table
    )
    try:
        names, rows = reader(path)
        ids = np.array([_number(name) for name in names], np.int64)
        positions = np.array(rows, dtype=float)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (EOFError, KeyError, OverflowError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} does not hold anchors ({error}). Give each an id, and x, y and z in metres."
        ) from error
    if positions.shape != (len(ids), 3):
        raise InputError(
            f"{path} does not hold anchors. Give each an id, and x, y and z in metres."
        )
    if not (finite := np.isfinite(positions).all(axis=1)).all():
        raise InputError(
            f"{path} has no finite position for anchor {ids[finite.argmin()]}. Give it one, or remove it."
        )
    unique, first, counts = np.unique(ids, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"{path} lists anchor {unique[counts.argmax()]} more than once. Keep one.")
    return Anchors(unique, positions[first])


def _number(name: object) -> int:
    """An id as 3, 0x1A, an3_p or anchor_3."""
    found = re.fullmatch(r"(0x[0-9a-f]+)|[^\d-]*(\d+)(?:\.0+)?[^\d.]*", str(name).strip().lower())
    if not found:
        raise ValueError(f"{name!r} is not an id")
    return int(found[1], 16) if found[1] else int(found[2])


def _from_npz(path: Path) -> tuple[Any, Floats]:
    positions = read_arrays(path)["an_pos"]
    return range(len(positions)), positions


def _from_yaml(path: Path) -> tuple[Any, Any]:
    """A list or a mapping by id, perhaps under `anchors`, of [x, y, z] or of named fields."""

    def lowered(item: Any) -> Any:
        return (
            {str(key).lower(): value for key, value in item.items()}
            if isinstance(item, Mapping)
            else item
        )

    tree = lowered(read_yaml(path))
    tree = tree.get("anchors", tree) if isinstance(tree, Mapping) else tree
    names, rows = [], []
    for name, entry in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
        if isinstance(entry := lowered(entry), Mapping):
            name, entry = entry.get("id", name), lowered(entry.get("position", entry))
        names.append(name)
        rows.append([entry[axis] for axis in "xyz"] if isinstance(entry, Mapping) else entry)
    return names, rows


def _has_untitled_ids(table: Table) -> bool:
    """Whether a header that is one title short lacks its first, as R writes it, and not a remark's."""
    try:
        table.numbers([len(table.header)], "")
        ids = {_number(row[0]) for row in table.rows if "." not in row[0]}
    except (InputError, ValueError):
        return False
    return len(ids) == len(table.rows)


def _from_table(path: Path) -> tuple[Any, Floats]:
    """Rows of id, x, y, z or of x, y, z, unless a header says otherwise."""
    table = read_table(path)
    table = table.where([not row[0].lower().endswith("_quat") for row in table.rows])
    titles = [re.sub(r"[\s_]*[(\[_]m[)\]]?$", "", title) for title in table.header]
    width = max(i + 1 for row in table.rows for i, cell in enumerate(row) if cell)
    if set("xyz") <= set(titles):
        if width == len(titles) + 1 and _has_untitled_ids(table):
            titles.insert(0, "")
        columns = [titles.index(axis) for axis in "xyz"]
        named = [
            i for i, title in enumerate(titles) if "id" in title or title in ("anchor", "name")
        ]
        named = named or [i for i in range(min(columns)) if titles[i]]
        named = named or list(range(min(columns)))[-1:]  # pandas gives its index no title
    elif width in (3, 4) and not any(
        re.search(r"^[xyz]$|[(\[_ ][cm]m\b", title) for title in titles
    ):
        columns, named = list(range(width - 3, width)), [0] * (width - 3)
    else:
        raise InputError(
            f"{path} should have the columns id, x, y, z, in metres. Name them in a header."
        )
    positions = table.numbers(columns, "an anchor's id, x, y and z")
    return [row[named[0]] for row in table.rows] if named else range(len(positions)), positions
