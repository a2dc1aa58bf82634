"""`gptr export`: a run's results in other programs' formats. A new one is a writer and a row in `FORMATS`."""

import logging
import math
import mimetypes
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, NamedTuple, cast

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.disk import replacing
from gptr_ros.errors import InputError
from gptr_ros.io.files import geographic
from gptr_ros.io.files.body_frames import MountedTrajectory, read_frame
from gptr_ros.io.files.export import export as write_states
from gptr_ros.io.files.export import read_times
from gptr_ros.io.files.results import is_own_file, sample_times
from gptr_ros.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)

# Suffixes of the field's other formats. `mimetypes` knows those of documents, images and archives.
_FOREIGN = re.compile(
    r"\.(ply|pcd|la[sz]|e57|xyz|pts|stl|gl(b|tf)|np[yz]|mat|hdf5|pkl|parquet|xlsx|ods|bag|db3|rrd"
    r"|g2o|urdf|km[lz]|gpx|shp|gpkg|nmea|toml|gz|zstd?)"
)


@dataclass(frozen=True)
class Request:
    """The command's options, and the parts of the run that a writer may ask for."""

    source: Path
    out: Path | None
    rate: float
    times: Path | None
    covariance: bool
    resolution: float
    heights: str
    frame: str | None = None

    @cached_property
    def trajectory_path(self) -> Path:
        return self.source / "trajectory.npz" if self.source.is_dir() else self.source

    @cached_property
    def trajectory(self) -> Trajectory:
        body = Trajectory.load(self.trajectory_path)
        if self.frame is None:
            return body
        body_T_frame = read_frame(self.frame, self.trajectory_path.with_name("summary.json"))
        return cast(Trajectory, MountedTrajectory(body, body_T_frame))  # in all that writers use

    @cached_property
    def times_ns(self) -> Ints:
        if self.times:
            return read_times(self.times, self.trajectory)
        return sample_times(self.trajectory, round(NS_PER_S / self.rate))

    @cached_property
    def map_points(self) -> Floats:
        """Of the map.ply beside the trajectory. Empty where there is none."""
        from gptr_ros.tables.map_files import read_map

        path = self.trajectory_path.with_name("map.ply")
        return np.concatenate([np.zeros((0, 3)), *(read_map(path) if path.exists() else ())])

    @property
    def out_path(self) -> Path:
        if self.out is None:
            raise InputError("This format cannot be printed. Name a file in --out.")
        if not self.out.parent.is_dir():
            raise InputError(f"The folder {self.out.parent} does not exist. Create it first.")
        return self.out

    @contextmanager
    def output(self) -> Iterator[IO[bytes]]:
        """The file that is named, or else the standard output."""
        if self.out is None:
            yield sys.stdout.buffer
            return
        with replacing(self.out) as file:
            yield file


def _states(layout: str, request: Request) -> None:
    with request.output() as file:
        write_states(request.trajectory, request.times_ns, layout, request.covariance, file)


def _on_earth(
    write: Callable[[Trajectory, Ints, Floats, IO[bytes]], None], request: Request
) -> None:
    datum = geographic.read_datum(request.trajectory_path.with_name("summary.json"))
    with request.output() as file:
        write(request.trajectory, request.times_ns, datum, file)


def _mcap(request: Request) -> None:
    from gptr_ros.io.files.viewer_bag import write_viewer_bag

    write_viewer_bag(request.out_path, request.trajectory, request.times_ns, request.map_points)
    log.info("Wrote %s%s.", request.out, "" if len(request.map_points) else ", without a map")


def _nav2(request: Request) -> None:
    from gptr_ros.io.files.nav2_map import write_nav2_map
    from gptr_ros.io.files.rays import RAYS_FILE, read_rays
    from gptr_ros.mapping.occupancy import occupancy_grid
    from gptr_ros.mapping.ray_casting import cast_rays

    out, heights, trajectory = request.out_path, _heights(request.heights), request.trajectory
    if (rays := request.trajectory_path.with_name(RAYS_FILE)).exists():
        grid = cast_rays(read_rays(rays), request.resolution, heights)
    elif len(request.map_points):
        log.info("There is no %s, so free space is inferred from map.ply.", rays)
        path = trajectory.states(sample_times(trajectory, NS_PER_S // 20)).position
        grid = occupancy_grid(request.map_points, path, request.resolution, heights)
    else:
        raise InputError(
            f"There is no map.ply with points beside {request.trajectory_path}. A grid takes a run with a LiDAR."
        )
    log.info(
        "Wrote %s and %s: %.0f m² free, %.1f m² occupied.",
        *write_nav2_map(out, grid),
        *(cells.sum() * grid.resolution**2 for cells in (grid.free, grid.occupied)),
    )


def _heights(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        low = high = math.nan
    if not low < high:
        raise InputError(f"--heights {text} is not a span. Give two rising numbers, like 0.2,1.5.")
    return low, high


class Format(NamedTuple):
    write: Callable[[Request], None]
    suffixes: tuple[str, ...] = ()
    """Of an --out that chooses it."""
    has_covariance: bool = False


FORMATS = {
    "tum": Format(partial(_states, "tum")),
    "euroc": Format(partial(_states, "euroc")),
    "kitti": Format(partial(_states, "kitti"), (".kitti",)),
    "csv": Format(partial(_states, "csv"), (".csv",), has_covariance=True),
    "latlon": Format(partial(_on_earth, geographic.write_csv)),
    "geojson": Format(partial(_on_earth, geographic.write_geojson), (".geojson",)),
    "mcap": Format(_mcap, (".mcap",), has_covariance=True),
    "nav2": Format(_nav2, (".yaml", ".yml", ".pgm")),
}


def _format_by_suffix(request: Request) -> str:
    suffix = request.out.suffix.lower() if request.out else ""
    if named := [name for name, known in FORMATS.items() if suffix in known.suffixes]:
        return named[0]
    kind = mimetypes.MimeTypes().types_map[True].get(suffix, "text/plain")
    if _FOREIGN.fullmatch(suffix) or kind != "text/plain":
        remedy = "`gptr map` writes point clouds. " * (suffix in (".ply", ".pcd", ".las", ".laz"))
        raise InputError(
            f"`gptr export` writes no {suffix} files. {remedy}Change the suffix, or choose a --format: "
            f"{', '.join(FORMATS)}."
        )
    return "csv" if request.covariance else "tum"


def _protect_the_run(request: Request, out: Path) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder. Name a file in --out.")
    written = [out, out.with_suffix(".yaml")] if out.suffix.lower() == ".pgm" else [out]
    for path in written:
        if is_own_file(path.absolute()) or path.resolve() == request.trajectory_path.resolve():
            raise InputError(f"{path} is one of a run's own files. Choose another name in --out.")


def export(request: Request, layout: str | None) -> None:
    if math.isnan(request.rate + request.resolution):
        raise InputError("--rate and --resolution must be numbers.")
    if request.out:
        _protect_the_run(request, request.out)
    layout = layout or _format_by_suffix(request)
    if request.frame and layout == "nav2":
        raise InputError("An occupancy grid lies in the world. Leave --frame out.")
    if request.covariance and not FORMATS[layout].has_covariance:
        raise InputError(f"The {layout} format has no place for a covariance. Use --format csv.")
    FORMATS[layout].write(request)
