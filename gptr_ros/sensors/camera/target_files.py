"""Targets in Kalibr's YAML or Basalt's JSON, and tables of landmarks."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gptr_ros.errors import InputError
from gptr_ros.rig.calibration_files import naming_faults
from gptr_ros.sensors.camera.landmarks import Landmarks
from gptr_ros.sensors.camera.settings import CameraSettings
from gptr_ros.sensors.camera.targets import AprilGrid, Checkerboard, Target
from gptr_ros.tables.places import axes, named_points
from gptr_ros.tables.text import read_table
from gptr_ros.tables.yaml_files import read_mapping, word


def known_points(settings: CameraSettings) -> tuple[Landmarks | None, Target | None]:
    """A table of landmarks comes before a target's own corners, and so may place it anywhere."""
    target = read_target(Path(settings.target).expanduser()) if settings.target else None
    if settings.landmarks:
        return read_landmarks(Path(settings.landmarks).expanduser()), target
    return target.landmarks if target else None, target


def read_target(path: Path) -> Target:
    tree = read_mapping(path)
    kind = word(tree.get("target_type", "aprilgrid" if "tagcols" in tree else None))
    with naming_faults(path):
        if kind == "aprilgrid":
            counts = (tree["tagcols"], tree["tagrows"])
            sizes = (tree["tagsize"], tree["tagspacing"])
        elif kind == "checkerboard":
            counts = (tree["targetcols"], tree["targetrows"])
            sizes = (tree["colspacingmeters"], tree["rowspacingmeters"])
        else:
            raise InputError(
                f"{path} is not a target. Its target_type must be aprilgrid or checkerboard."
            )
        (columns, rows), (first, second) = map(int, counts), map(float, sizes)
    fewest, most = (1, 587) if kind == "aprilgrid" else (3, 10_000)
    if (
        min(columns, rows) < fewest
        or columns * rows > most
        or not all(0 < size < 100 for size in (first, second))
    ):
        raise InputError(
            f"{path} describes no real target: {columns} × {rows}, with sizes {first} and {second}. Check it."
        )
    return (AprilGrid if kind == "aprilgrid" else Checkerboard)(columns, rows, first, second)


def read_landmarks(path: Path) -> Landmarks:
    table, meaning = read_table(path), "an id, x, y and z"
    if not axes(table) and table.without_index().width > 4:  # further columns, such as σ
        table = replace(table, rows=[row[:4] for row in table.rows])
    names, positions = named_points(table, meaning)
    if names is None:
        raise InputError(f"{path} has no ids. Give each landmark {meaning}.")
    numbers = replace(table, rows=[[name] for name in names]).numbers([0], "a number as the id")
    values = np.hstack([numbers, positions])
    if not (np.abs(values) < 2**63).all() or (values[:, 0] % 1).any():
        raise InputError(f"{path} must have a whole number for each id, and finite positions.")
    ids, rows, counts = np.unique(
        values[:, 0].astype(np.int64), return_index=True, return_counts=True
    )
    if counts.max() > 1:
        raise InputError(f"{path} lists the landmark {ids[counts.argmax()]} twice. Keep one.")
    return Landmarks(ids, values[rows, 1:])
