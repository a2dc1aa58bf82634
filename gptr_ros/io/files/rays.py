"""rays.npz: the rays that a run's occupancy grid is cast from."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from gptr_ros.arrays import Floats, Ints
from gptr_ros.disk import read_arrays, replacing
from gptr_ros.errors import InputError
from gptr_ros.mapping.ray_casting import Rays

RAYS_FILE = "rays.npz"


class Fans(NamedTuple):
    """Rays that are read once, a fan at a time."""

    counts: Ints
    each: Iterator[tuple[Floats, NDArray[np.float16]]]
    """An origin and its vectors."""

    def gathered(self) -> Rays:
        origins, vectors = zip(*self.each, strict=True)
        return Rays(np.array(origins), self.counts, np.concatenate(vectors))


def write_rays(path: Path, fans: Fans) -> None:
    """The rays need never be in memory together."""
    origins, shape = np.empty((len(fans.counts), 3)), (int(fans.counts.sum()), 3)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        with archive.open("vectors.npy", "w", force_zip64=True) as entry:
            npy.write_array_header_1_0(
                entry, {"descr": "<f2", "fortran_order": False, "shape": shape}
            )
            for i, (origin, vectors) in enumerate(fans.each):
                origins[i] = origin
                entry.write(vectors.tobytes())
        for name, array in ("origins", origins), ("counts", fans.counts):
            with archive.open(f"{name}.npy", "w") as entry:
                npy.write_array(entry, array)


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
