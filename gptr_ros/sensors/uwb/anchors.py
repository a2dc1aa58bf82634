"""Anchor positions from .npz, UTIL's survey text, CSV or YAML."""

import logging
import re
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.disk import read_arrays
from gptr_ros.errors import InputError
from gptr_ros.sensors.measurements import Anchors
from gptr_ros.sensors.uwb.plane import Plane
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.tables.places import named_points
from gptr_ros.tables.text import read_table
from gptr_ros.tables.units import LENGTHS, unit_in, words
from gptr_ros.tables.yaml_files import read_yaml

log = logging.getLogger(__name__)

_NAMED_IDS = range(
    10**8, 10**9
)  # for names: too many to meet by chance, and nine digits are written
_FLAT = 0.1  # metres of RMS extent, below which the anchors do not span a direction


def require_anchors(settings: UwbSettings) -> Anchors:
    """The anchors, if they can fix a position."""
    if not settings.anchors:
        raise InputError(
            "UWB needs the anchors' positions. Give their file with --anchors, or in uwb.anchors."
        )
    path = Path(settings.anchors).expanduser()
    anchors = read_anchors(path)
    if lettered := [n for n in _read(path)[0] if id_by_letters(str(n)) in anchors.ids]:
        numbers = ", ".join(f"{name} is {id_by_letters(str(name))}" for name in lettered)
        log.info("Anchors are reported by number: %s.", numbers)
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


def _read(path: Path) -> tuple[Any, Any]:
    """Names and positions."""
    readers = {".npz": _from_npz, ".yaml": _from_yaml, ".yml": _from_yaml, ".json": _from_yaml}
    return readers.get(path.suffix.lower(), _from_table)(path)


def read_anchors(path: Path) -> Anchors:
    try:
        names, rows = _read(path)
        ids = np.array(_ids(names), np.int64)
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
        twice = unique[counts.argmax()]
        spelled = dict.fromkeys(str(n) for n, own in zip(names, ids, strict=True) if own == twice)
        raise InputError(
            f"{path} lists anchor {twice} more than once, as {' and '.join(spelled)}. "
            "Keep one, or give each a number of its own."
        )
    return Anchors(unique, positions[first])


def anchor_id(name: object) -> int:
    """The number in 3, 0x1A, an3_p or anchor_3. Any other name gets one from its letters."""
    text = str(name).strip().lower()
    if found := re.fullmatch(
        r"(0x[0-9a-f]+)|(?:[^\d.]*[^\d.-]|[^\d-]+[-.]|)(\d+)(?:\.0+)?[^\d.]*", text
    ):
        return int(found[1], 16) if found[1] else int(found[2])
    if not re.search(r"[^\W\d_]", text) or text in ("nan", "none"):
        raise ValueError(f"{name!r} is not an id")
    return id_by_letters(text)


def id_by_letters(name: str) -> int:
    letters = re.sub(r"^(uwb_)?(anchor_)?", "", words(name)).encode()
    return _NAMED_IDS[zlib.crc32(letters) % len(_NAMED_IDS)]


def _ids(names: Any) -> list[int]:
    """Where only their letters tell names apart, as in A1 and B1, all go by their letters."""
    ids = [anchor_id(name) for name in names]
    is_lettered = all(str(name).strip()[:1].isalpha() for name in names)
    return [id_by_letters(n) for n in names] if is_lettered and len(set(ids)) < len(ids) else ids


def lettered_ids(settings: UwbSettings) -> frozenset[int]:
    """Those of the anchors that go by their letters. A bad file is left to `require_anchors`."""
    with suppress(InputError):
        ids = read_anchors(Path(settings.anchors).expanduser()).ids.tolist()
        return frozenset(own for own in ids if own in _NAMED_IDS)
    return frozenset()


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
    unit = tree.pop("units", tree.pop("unit", "m")) if isinstance(tree, dict) else "m"
    if not (size := unit_in(str(unit), LENGTHS)):
        raise ValueError(f"{unit!r} is no unit of length")
    tree = tree.get("anchors", tree) if isinstance(tree, Mapping) else tree
    names, rows = [], []
    for name, entry in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
        if isinstance(entry := lowered(entry), Mapping):
            name, entry = entry.get("id", name), lowered(entry.get("position", entry))
        names.append(name)
        rows.append([entry[axis] for axis in "xyz"] if isinstance(entry, Mapping) else entry)
    return names, np.array(rows, float) * size


def _from_table(path: Path) -> tuple[Any, Floats]:
    table = read_table(path)
    table = table.where([not row[0].lower().endswith("_quat") for row in table.rows])
    names, positions = named_points(table, "an anchor's id, x, y and z")
    return names or range(len(positions)), positions
