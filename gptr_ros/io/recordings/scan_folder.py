"""A folder of PCD, PLY or KITTI's .bin scans, presented as one topic of clouds."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import InputError
from gptr_ros.io.recordings.kitti import read_bin_scan
from gptr_ros.io.recordings.sources import Message
from gptr_ros.messages.clouds import POINT_CLOUD, POINT_CLOUD_DEFINITION, Cloud, encode_cloud
from gptr_ros.messages.point_times import PointClock, find_field
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.tables import point_files

log = logging.getLogger(__name__)

_ASSUMED_PERIOD_NS = NS_PER_S // 10


def scan_files(folder: Path) -> list[Path]:
    """In natural order: scan 2 comes before scan 10."""
    files = [
        f
        for f in folder.iterdir()
        if f.suffix.lower() in (*point_files.SUFFIXES, ".bin") and not f.name.startswith(".")
    ]
    if all(re.fullmatch(r"\d+\.\d+", file.stem) for file in files):
        return sorted(files, key=lambda file: float(file.stem))
    return sorted(
        files,
        key=lambda f: [int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", f.stem))],
    )


class ScanFolder:
    """A scan is stamped by its points' absolute times, else by its file's name, else by its place."""

    def __init__(self, folder: Path) -> None:
        self._files = scan_files(folder)
        name = re.sub(r"\W", "_", folder.resolve().name, flags=re.ASCII)
        self.topics = [
            Topic(
                f"/{name}" if name[:1].isalpha() else f"/scans_{name}",
                POINT_CLOUD,
                "cdr",
                len(self._files),
                POINT_CLOUD_DEFINITION,
            )
        ]

    def messages(self, topic: Topic) -> Iterator[Message]:
        composer = Composer("cdr", topic)
        clock = PointClock()
        named = _stamps_from_names(self._files)
        warned = bool(named)
        for index, file in enumerate(self._files):
            try:
                is_bin = file.suffix.lower() == ".bin"
                records = (
                    read_bin_scan(file)
                    if is_bin
                    else point_files.read_points(file, limits.CLOUD_POINTS)
                )
                stamp_ns = _absolute_start(records, clock)
            except InputError as error:
                if index == 0:
                    raise
                log.warning("Skipped a scan: %s", error)
                continue
            if stamp_ns is None:
                stamp_ns = named[index] if named else index * _ASSUMED_PERIOD_NS
                if not warned and len(records):
                    warned = True
                    log.warning(
                        "Neither point times nor file names date the scans; assuming 10 a second."
                    )
            yield stamp_ns, encode_cloud(Cloud(stamp_ns, "lidar", records), composer)


def _absolute_start(records: NDArray[np.void], clock: PointClock) -> int | None:
    if field := find_field(records.dtype.names or ()):
        times, believable = clock.times_ns(records[field].astype(float), 0)
        if believable.any() and clock.origin == "absolute":
            return int(times[believable].min())
    return None


def _stamps_from_names(files: list[Path]) -> list[int]:
    """Names in decimal seconds, or whole ms, µs or ns since 1970. Counters are not stamps."""
    found = [
        re.search(r"(\d+)\.(\d{1,9})\d*$|(\d{13}|\d{16}|\d{19})$", file.stem.removesuffix(".pcd"))
        for file in files
    ]
    stamps = [int(m[3].ljust(19, "0") if m[3] else m[1] + m[2].ljust(9, "0")) for m in found if m]
    return stamps if len(stamps) == len(files) and (np.diff(stamps) > 0).all() else []
