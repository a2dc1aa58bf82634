"""rays.npz: the rays that a run's occupancy grid is cast from."""

import zipfile
from pathlib import Path

import numpy as np

from gptr_ros.disk import read_arrays, replacing
from gptr_ros.errors import InputError
from gptr_ros.mapping.ray_casting import Rays

RAYS_FILE = "rays.npz"


def write_rays(path: Path, rays: Rays) -> None:
    with replacing(path) as file:
        np.savez(file, **rays._asdict())


def read_rays(path: Path) -> Rays:
    try:
        rays = Rays(**read_arrays(path))
        counts = rays.counts.astype(np.int64, casting="safe")
        shapes = rays.origins.shape, counts.shape, rays.vectors.shape
        if shapes != ((len(counts), 3), (len(counts),), (counts.sum(), 3)) or counts.min() < 1:
            raise ValueError("its arrays do not fit each other")
        if not (np.isfinite(rays.origins).all() and np.isfinite(rays.vectors).all()):
            raise ValueError("not all of its numbers are finite")
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged ({error}). Run again, or delete it to make the grid from map.ply."
        ) from error
    return Rays(rays.origins.astype(float), counts, rays.vectors)
