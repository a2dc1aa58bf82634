"""Load the files that `lidar.map` names, as one map."""

import itertools
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gptr_ros.errors import InputError
from gptr_ros.mapping.floor_plan import FloorPlan, Outline
from gptr_ros.mapping.prior_map import PriorMap
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.tables.grid_files import image_of, is_grid, read_grid
from gptr_ros.tables.map_files import read_map

log = logging.getLogger(__name__)

_FEWEST = 100  # samples of a map
_FLAT = 0.3  # metres of relief, within which a cloud is a 2D LiDAR's

_kept: tuple[LidarSettings, list[tuple[int, ...]], PriorMap | FloorPlan] | None = None


def map_paths(settings: LidarSettings) -> list[Path]:
    """A comma parts two names, unless the whole is a file's name. A folder holds an earlier run's results."""
    is_one = "," not in settings.map or os.path.exists(os.path.expanduser(settings.map))
    names = [settings.map] if is_one else map(str.strip, settings.map.split(","))
    paths = [Path(name).expanduser() for name in names if name]
    return [path / "map.ply" if path.is_dir() else path for path in paths]


def load_prior_map(settings: LidarSettings, as_before: bool = False) -> PriorMap | FloorPlan:
    """The last map is kept until its files change or, if wanted `as_before`, whatever becomes of them."""
    global _kept
    kept = _kept if _kept and _kept[0] == settings else None
    if kept and as_before:
        return kept[2]
    versions = _versions(map_paths(settings))
    if not (kept and kept[1] == versions):
        kept = _kept = settings, versions, _read(settings)
    return kept[2]


def _versions(paths: Sequence[Path]) -> list[tuple[int, ...]]:
    """A copy may keep the time of modification, but not that of the last change."""
    files = [*paths, *map(image_of, filter(is_grid, paths))]
    found = (path.stat() for path in files if path.is_file())
    return [(s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in found]


def _read(settings: LidarSettings) -> PriorMap | FloorPlan:
    """Grids and flat clouds make a floor plan."""
    paths = map_paths(settings)
    grids, clouds = list(filter(is_grid, paths)), [path for path in paths if not is_grid(path)]
    parts = itertools.chain.from_iterable(map(read_map, clouds))
    prior = PriorMap(parts, settings.range_noise, settings.prior_voxels)
    heights = prior.samples[:, 2]
    if not len(heights) or np.ptp(np.quantile(heights, [0.01, 0.99])) < _FLAT:
        return _floor_plan(grids, clouds, settings)
    if grids:
        raise InputError(f"The grid {grids[0]} and a 3D map cannot be one map. Give one of them.")
    _require_enough(len(heights), settings)
    extent = " × ".join(f"{side:.0f}" for side in np.ptp(prior.samples, axis=0))
    log.info(
        "Loaded the map %s: %s m, in voxels of %g m and up.",
        _names(paths),
        extent,
        prior.voxels.size,
    )
    return prior


def _floor_plan(
    grids: Sequence[Path], clouds: Sequence[Path], settings: LidarSettings
) -> FloorPlan:
    outlines = [
        Outline.of_points(points) for path in clouds for points in read_map(path) if len(points)
    ]
    for path in grids:
        outlines.append(Outline.of_cells(*read_grid(path)))
        if not len(outlines[-1].places):
            raise InputError(
                f"The grid {path} has no obstacles. Check its negate, occupied_thresh and mode."
            )
    _require_enough(sum(len(outline.places) for outline in outlines), settings)
    plan = FloorPlan(outlines, settings.range_noise)
    _require_enough(len(plan.samples), settings)
    extent = np.ptp(plan.samples[:, :2], axis=0)
    log.info("Loaded the 2D map %s: %.0f × %.0f m.", _names([*grids, *clouds]), *extent)
    return plan


def _require_enough(samples: int, settings: LidarSettings) -> None:
    if samples < _FEWEST:
        raise InputError(
            f"{settings.map} holds too few points to be a map. Check that it is in metres."
        )


def _names(paths: Sequence[Path]) -> str:
    return " and ".join(path.name for path in paths)
