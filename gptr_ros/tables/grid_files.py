"""An occupancy grid as Nav2's map_server loads it: a YAML file, and the image that it names."""

import re
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, FiniteFloat, ValidationError

from gptr_ros import limits
from gptr_ros.arrays import Bools, Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.tables.yaml_files import read_mapping, word

_RAW_OCCUPIED = 100  # AMCL takes no lesser value for an obstacle


class Grid(NamedTuple):
    """Indexed by x and then y. A cell that is neither occupied nor free is unknown."""

    occupied: Bools
    free: Bools
    resolution: float
    map_T_grid: Floats
    """Of the first cell's outer corner."""


class _Description(BaseModel):
    """map_server demands `negate` and the thresholds. Here they default to what its saver writes."""

    image: Annotated[str, Field(min_length=1)]
    resolution: Annotated[FiniteFloat, Field(gt=0)]
    origin: tuple[FiniteFloat, FiniteFloat, FiniteFloat]
    negate: int = 0
    occupied_thresh: FiniteFloat = 0.65
    free_thresh: FiniteFloat = 0.196
    mode: Annotated[Literal["trinary", "scale", "raw"], BeforeValidator(word)] = "trinary"


def is_grid(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def image_of(path: Path) -> Path:
    """The file that holds a grid's cells."""
    return path.parent / _description(path).image


def read_grid(path: Path) -> Grid:
    said = _description(path)
    shades, is_opaque = _pixels(path.parent / said.image, path)
    if said.mode == "raw":
        occupied, free = shades == _RAW_OCCUPIED, shades == 0
    else:  # `scale` grades the cells between the thresholds, which are no obstacles either way
        occupancy = np.arange(256) / 255 if said.negate else 1 - np.arange(256) / 255
        free = (occupancy <= said.free_thresh)[shades] & is_opaque
        occupied = (occupancy >= said.occupied_thresh)[shades] & is_opaque & ~free
    x, y, yaw = said.origin
    map_T_grid = rigid.transform(rigid.rotation_from_vector([0, 0, yaw]), [x, y, 0])
    return Grid(occupied[::-1].T, free[::-1].T, said.resolution, map_T_grid)


def _description(path: Path) -> _Description:
    if not path.is_file():
        raise InputError(f"The map {path} does not exist. Check the path.")
    try:
        return _Description.model_validate(dict(read_mapping(path)))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{path} is not a map_server map ({first['loc'][0]}: {first['msg'].lower()}). "
            "It needs an image, a resolution in metres and an origin [x, y, yaw]."
        ) from error


def _pixels(path: Path, named_by: Path) -> tuple[np.ndarray, Bools]:
    """Shades of grey from 0 to 255, and which are opaque."""
    import cv2

    if not path.is_file():
        raise InputError(f"The image {path} does not exist. Correct `image` in {named_by}.")
    data = path.read_bytes()
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        image = None
    if image is None or image.dtype.kind != "u":
        raise InputError(f"{path} is not a readable image. Save the map again, as PGM or PNG.")
    if image.shape[0] * image.shape[1] > limits.IMAGE_PIXELS:
        raise InputError(f"{path} has over {limits.IMAGE_PIXELS} cells. Crop it, or coarsen it.")
    white = 256**image.itemsize - 1
    # OpenCV leaves a binary PGM's values as they are, whichever of them its header calls white.
    if header := re.match(rb"P[56]\s+\d+\s+\d+\s+(\d+)", re.sub(rb"#.*", b"", data[:4096])):
        white = int(header[1])
    image, is_opaque = cv2.convertScaleAbs(image, alpha=255 / white), np.ones(image.shape[:2], bool)
    if image.ndim == 2:
        return image, is_opaque
    if image.shape[2] == 4:
        is_opaque = image[..., 3] == 255
    return cv2.cvtColor(image[..., :3], cv2.COLOR_BGR2GRAY), is_opaque
