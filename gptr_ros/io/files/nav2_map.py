"""An occupancy grid as Nav2's map server reads it: a PGM image and a YAML file."""

from pathlib import Path

import numpy as np
import yaml

from gptr_ros.disk import replacing
from gptr_ros.mapping.occupancy import OccupancyGrid

_OCCUPIED, _UNKNOWN, _FREE = 0, 205, 254  # the map saver's greys


def write_nav2_map(path: Path, grid: OccupancyGrid) -> tuple[Path, Path]:
    """Returns the YAML file and the image, which have the stem of `path`."""
    image = path.with_suffix(".pgm")
    description = path if path.suffix.lower() == ".yml" else path.with_suffix(".yaml")
    greys = np.full(grid.free.shape, _UNKNOWN, np.uint8)
    greys[grid.free], greys[grid.occupied] = _FREE, _OCCUPIED
    with replacing(image) as file:
        file.write(f"P5\n{len(greys)} {len(greys.T)}\n255\n".encode() + greys.T[::-1].tobytes())
    entries = {
        "image": image.name,
        "mode": "trinary",
        "resolution": grid.resolution,
        "origin": [*grid.origin.round(6).tolist(), 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,  # just under the unknown grey's (255 − 205) / 255
    }
    with replacing(description) as file:
        file.write(yaml.safe_dump(entries, sort_keys=False, default_flow_style=None).encode())
    return description, image
