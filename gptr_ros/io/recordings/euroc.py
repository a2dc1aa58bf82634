"""A folder in EuRoC's layout, presented as topics: /imu0, /cam0/image_raw, /cam0/features and so on."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.io.files.poses import read_stamped
from gptr_ros.io.recordings.sources import Message
from gptr_ros.messages.features import FEATURES, Tracks, encode_tracks
from gptr_ros.messages.images import COMPRESSED_IMAGE, encode_compressed
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.types import IMU
from gptr_ros.sensors.imu.stream import encode_imu
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.tables.text import Table, read_table
from gptr_ros.tables.times import parse_times
from gptr_ros.tables.units import ACCELERATIONS, RATES, unit_in

log = logging.getLogger(__name__)

_GYRO = r"(\w+_)?(w|w_\w+|g|gyr\w*|omega|rate|ang(ular)?_?(vel\w*|rate))"
_ACCEL = r"(\w+_)?(a|a_\w+|f|acc\w*|lin(ear)?_?acc\w*)"


def euroc_root(folder: Path) -> Path | None:
    roots = (
        root
        for root in (folder / "mav0", folder)
        if any(root.glob("imu*/data.csv")) or any(root.glob("cam*/*.csv"))
    )
    return next(roots, None)


def sensor_files(inputs: Sequence[Path]) -> list[Path]:
    """The first EuRoC folder's own calibration: the sensor.yaml of imu0, and of its cameras in turn."""
    for root in filter(None, map(euroc_root, inputs)):
        if cameras := sorted(root.glob("cam*/sensor.yaml")):
            return [*cameras, *root.glob("imu0/sensor.yaml")]
    return []


def converted_units(inputs: Sequence[Path]) -> dict[str, str]:
    """The IMU's unit settings that a EuRoC folder's titles answer, since the reader has brought those columns to SI."""
    for root in filter(None, map(euroc_root, inputs)):
        for file in sorted(root.glob("imu*/data.csv")):
            sizes = _imu_layout(read_table(file, most_lines=100))[1][::3]
            units = zip(("gyro_unit", "accel_unit"), ("rad/s", "m/s2"), sizes, strict=False)
            return {key: unit for key, unit, size in units if size != 1}
    return {}


class EurocFolder:
    def __init__(self, root: Path) -> None:
        self._readers: dict[Topic, Callable[[], Iterator[Message]]] = {}
        for file in sorted(root.glob("imu*/data.csv")):
            stamps, values = read_stamped(
                file, 6, "a time, three angular rates and three accelerations", _imu_layout
            )
            self._offer(
                file, "", IMU, len(stamps), partial(_inertial, file.parent.name, stamps, values)
            )
        for index, folder in enumerate(sorted(path for path in root.glob("cam*") if path.is_dir())):
            if (file := folder / "features.csv").exists():
                stamps, values = read_stamped(file, 3, "a time, an id, u and v", _track_layout)
                camera = int(folder.name[3:]) if folder.name[3:].isdigit() else index
                count = np.count_nonzero(np.diff(stamps)) + 1
                self._offer(
                    file,
                    "/features",
                    FEATURES,
                    int(count),
                    partial(_tracks, camera, stamps, values),
                )
            if (file := folder / "data.csv").exists() and (folder / "data").is_dir():
                table = read_table(file, least_share=0.4).without_index()
                named = table.columns([r"\w*(file|image|name)\w*"])
                names = table.cells(named[0]) if named else [row[-1] for row in table.rows]
                listed = sorted(zip(parse_times(table, is_dense=True)[0], names, strict=True))
                listed = _present(file, listed)
                self._offer(
                    file,
                    "/image_raw",
                    COMPRESSED_IMAGE,
                    len(listed),
                    partial(_images, folder, listed),
                )
        self.topics = list(self._readers)

    def messages(self, topic: Topic) -> Iterator[Message]:
        return self._readers[topic]()

    def _offer(
        self, file: Path, tail: str, kind: str, count: int, read: Callable[[], Iterator[Message]]
    ) -> None:
        self._readers[Topic(f"/{file.parent.name}{tail}", kind, "cdr", count)] = read


def _imu_layout(table: Table) -> tuple[list[int], list[float]]:
    """The gyro's columns and then the accelerometer's, by their names or else by their units."""
    columns = table.columns(
        [f"{kind}_?{axis}|{axis}_?{kind}" for kind in (_GYRO, _ACCEL) for axis in "xyz"]
    ) or [
        column
        for units in (RATES, ACCELERATIONS)
        for column, title in enumerate(table.header)
        if unit_in(title, units)
    ]
    if len(columns) != 6:
        return [], []
    sizes = table.units(columns[:3], RATES) + table.units(columns[3:], ACCELERATIONS)
    return columns, [size or 1.0 for size in sizes]


def _track_layout(table: Table) -> tuple[list[int], list[float]]:
    return table.columns([r"((feature|track|landmark|point)_?)?id", "u|x", "v|y"]), []


def _inertial(frame: str, stamps: Ints, values: Floats) -> Iterator[Message]:
    for first in range(0, len(stamps), 5000):
        rows = slice(first, first + 5000)
        part = ImuSamples(stamps[rows], values[rows, :3], values[rows, 3:])
        yield from zip(part.times_ns.tolist(), encode_imu(part, frame, "cdr"), strict=True)


def _tracks(camera: int, stamps: Ints, values: Floats) -> Iterator[Message]:
    """The file has pixels alone, so the rays are left at zero."""
    firsts = np.flatnonzero(np.diff(stamps)) + 1
    for stamp, rows in zip(
        stamps[np.append(0, firsts)].tolist(), np.split(values, firsts), strict=True
    ):
        ids, cameras = rows[:, 0].astype(np.int64), np.full(len(rows), camera)
        yield (
            stamp,
            encode_tracks(Tracks(stamp, ids, cameras, rows[:, 1:], np.zeros((len(rows), 3)))),
        )


def _present(listing: Path, listed: list[tuple[int, str]]) -> list[tuple[int, str]]:
    folder = listing.parent / "data"
    names = {file.name for file in folder.iterdir()}
    if missing := [name for _, name in listed if Path(name).name not in names]:
        log.warning(
            "%d of the %d images that %s lists are missing from %s, the first being %s.",
            *(len(missing), len(listed), listing, folder, missing[0]),
        )
    return [(stamp, name) for stamp, name in listed if Path(name).name in names]


def _images(folder: Path, listed: list[tuple[int, str]]) -> Iterator[Message]:
    for stamp, name in listed:
        try:
            data = (folder / "data" / Path(name).name).read_bytes()
        except OSError:
            data = b""  # its stream counts it, and says so once
        yield (
            stamp,
            encode_compressed(stamp, folder.name, "png" if data[1:4] == b"PNG" else "jpeg", data),
        )
