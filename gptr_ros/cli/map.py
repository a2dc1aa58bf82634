"""`gptr map`: a dense cloud, from a recording and the final trajectory of its run."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.console import progress_bar
from gptr_ros.disk import append
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.io.dense.colours import Colourer
from gptr_ros.io.dense.finished_run import FinishedRun
from gptr_ros.io.dense.movers import FreeSpace
from gptr_ros.io.dense.scans import PlacedScan, placed_scans
from gptr_ros.io.dense.voxel_filter import one_a_voxel
from gptr_ros.io.files.clouds import POINT, SUFFIXES, Layout, Records, write_cloud
from gptr_ros.io.files.map_log import FLOAT32_REACH
from gptr_ros.io.files.results import append_poses
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.poses import Poses
from gptr_ros.tables.point_files import coordinates

log = logging.getLogger(__name__)

_FINEST_VOXEL = 0.001  # metres, as fine as the files' coordinates


@dataclass(frozen=True)
class Request:
    run: Path
    inputs: Sequence[Path]
    out: Path
    voxel: float
    colour: bool
    calibration: Sequence[Path]
    scans: Path | None
    static: bool


def make_map(request: Request) -> None:
    _check(request)
    run, counts = FinishedRun(request.run), Counter[str]()
    if run.summary.get("health", {}).get("verdict") == "failed":
        log.warning("This run has failed, so parts of its map will be out of place.")
    is_far = bool(np.abs(run.trajectory.knots.position).max() > FLOAT32_REACH)
    with Recording(request.inputs) as recording:
        parts = _points(request, run, recording, counts)
        thinned = one_a_voxel(parts, request.voxel) if request.voxel else parts
        written = write_cloud(request.out, thinned, Layout(request.colour, is_far, run.earth))
    log.info(
        "Wrote %s: %d points, of %d in %d scans.",
        request.out,
        written,
        counts["placed"],
        counts["scans"],
    )
    for key, text in (
        ("outside", "were measured before or after the trajectory, and are left out"),
        ("moving", "were of moving things, and are left out"),
        ("unseen", "were in no camera's sight, and are black"),
    ):
        if counts[key]:
            log.info("%d points %s.", counts[key], text)


def _check(request: Request) -> None:
    out, scans = request.out, request.scans
    if out.suffix.lower() not in SUFFIXES:
        raise InputError(f"--out {out} names no format. End it in {', '.join(SUFFIXES)}.")
    if not out.parent.is_dir():
        raise InputError(f"The folder {out.parent} does not exist. Create it first.")
    if request.voxel and not _FINEST_VOXEL <= request.voxel < np.inf:
        raise InputError(f"--voxel must be {_FINEST_VOXEL} m or more, or 0 to keep every point.")
    if scans and scans.exists() and (not scans.is_dir() or any(scans.iterdir())):
        raise InputError(f"--scans {scans} is not an empty folder. Choose another, or empty it.")


def _points(
    request: Request, run: FinishedRun, recording: Recording, counts: Counter[str]
) -> Iterator[Records]:
    colourer = Colourer(run, recording, request.calibration) if request.colour else None
    free_space = None
    if request.static:
        free_space = FreeSpace(
            run, _shown("Finding what moves", run, placed_scans(run, recording, Counter()))
        )
    for scan in _shown("Placing", run, placed_scans(run, recording, counts)):
        points = np.zeros(len(scan.world), POINT)
        points["x"], points["y"], points["z"] = scan.world.T
        points["intensity"], points["time"] = scan.intensities, scan.times_ns / NS_PER_S
        if colourer:
            points["rgb"], points["is_coloured"] = colourer(scan)
        if free_space:
            points = points[free_space.stands(scan)]
        if request.scans:
            _write_scan(request.scans, counts["scans"], scan, points.copy(), request.colour)
        counts.update(scans=1, placed=len(scan.world), moving=len(scan.world) - len(points))
        if colourer:
            counts["unseen"] += int((~points["is_coloured"]).sum())
        yield points
    if not counts["placed"]:
        raise InputError(
            "No point of the input lies within the time of the trajectory. Give the run's own recording."
        )


def _shown(label: str, run: FinishedRun, scans: Iterator[PlacedScan]) -> Iterator[PlacedScan]:
    start_ns, end_ns = run.trajectory.start_ns, run.trajectory.end_ns
    with progress_bar(label, end_ns - start_ns) as show:
        for scan in scans:
            show(scan.stamp_ns - start_ns)
            yield scan


def _write_scan(folder: Path, number: int, scan: PlacedScan, points: Records, colour: bool) -> None:
    """In the LiDAR's frame at the scan's stamp, with a line in each file of poses."""
    folder.mkdir(parents=True, exist_ok=True)
    pose = scan.world_T_lidar
    points["x"], points["y"], points["z"] = rigid.apply(rigid.invert(pose), coordinates(points)).T
    write_cloud(folder / f"{number:06d}.pcd", [points], Layout(colour, viewpoint=pose))
    quat = rigid.quat_from_rotation(pose[None, :3, :3])
    append_poses(folder / "poses.tum", Poses(np.array([scan.stamp_ns]), pose[None, :3, 3], quat))
    append(folder / "poses.txt", f"{' '.join(f'{v:.9f}' for v in pose[:3].ravel())}\n".encode())
