"""KITTI's raw drives and odometry sequences, presented as topics: /velodyne_points, /oxts/imu and /tf_static."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timezone
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.sources import Message
from gptr_ros.messages.clouds import POINT_CLOUD, POINT_CLOUD_DEFINITION, Cloud, encode_cloud
from gptr_ros.messages.point_times import AZIMUTH_TIME
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms
from gptr_ros.messages.types import IMU
from gptr_ros.sensors.imu.stream import encode_imu
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.tables.text import read_text
from gptr_ros.tables.times import unit_ns
from gptr_ros.tables.yaml_files import checked_transform

log = logging.getLogger(__name__)

_ACCEL, _GYRO = [11, 12, 13], [17, 18, 19]  # columns of an OXTS record, in the body's axes
_LIDAR_FRAME, _IMU_FRAME = "velodyne", "oxts"
_WIDTHS = 4, 5, 3, 6  # floats a point, the likeliest first
_BEYOND_CHANCE = 40.0  # χ² of at most five degrees of freedom
_TURN = 0.1  # seconds, where no file bounds each turn


def is_kitti(folder: Path) -> bool:
    return (folder / "velodyne_points" / "data").is_dir() or (
        (folder / "velodyne").is_dir() and (folder / "times.txt").is_file()
    )


def read_bin_scan(path: Path, turn: float = _TURN) -> NDArray[np.void]:
    """Rows of x, y, z and reflectance, with times from the instant that the LiDAR faces forward.

    Rings are stored one after another, but were scanned together: clockwise, from the rear.
    Rows of another width, such as nuScenes' five, are from another LiDAR and get no times.
    """
    size = path.stat().st_size
    values = np.fromfile(path, "<f4") if size // 16 <= limits.CLOUD_POINTS else None
    if values is None or size % (4 * (width := _floats_a_point(values))):
        raise InputError(
            f"{path} is not a KITTI scan: rows of four float32, or five. Convert it to PCD or PLY."
        )
    rows = values.reshape(-1, width)
    if width != 4:
        names = ["x", "y", "z", "intensity"][: 4 if width == 5 else 3]
        if width == 5 and np.isin(rows[:, 4], np.arange(256)).all():
            names.append("ring")
        return rows[:, : len(names)].copy().view([(name, "<f4") for name in names])[:, 0]
    times = -np.arctan2(rows[:, 1:2], rows[:, :1]) * np.float32(turn / (2 * np.pi))
    layout = [(name, "<f4") for name in ("x", "y", "z", "intensity", AZIMUTH_TIME)]
    return np.hstack([rows, times]).view(layout)[:, 0]


def _floats_a_point(values: NDArray[np.float32]) -> int:
    """The file does not say. At the true width each column has a size of its own, and at others they are mixed."""
    sample = values[: min(len(values), 60_000) // 60 * 60]
    sizes = np.log(np.where(np.isfinite(sample), np.abs(sample), 0).astype(float) + 1e-3)
    if len(sizes) and sizes.var():
        shares = {w: sizes.reshape(-1, w).mean(axis=0).var() / sizes.var() for w in _WIDTHS}
        if (best := max(shares.values())) * len(sizes) > _BEYOND_CHANCE:
            return next(width for width, share in shares.items() if share > 0.9 * best)
    return 5 if len(values) % 4 and not len(values) % 5 else 4


class KittiFolder:
    def __init__(self, folder: Path) -> None:
        raw = folder / "velodyne_points"
        self._scans = sorted(
            (raw / "data" if raw.is_dir() else folder / "velodyne").glob("[!.]*.[bB][iI][nN]")
        )
        self._stamps_ns = _read_stamps(
            raw / "timestamps.txt" if raw.is_dir() else folder / "times.txt"
        )
        bounds = [raw / f"timestamps_{name}.txt" for name in ("start", "end")]
        starts, ends = (_read_stamps(path) if path.is_file() else {} for path in bounds)
        self._turns = {i: (ends[i] - starts[i]) / NS_PER_S for i in starts.keys() & ends.keys()}
        clouds = Topic(
            "/velodyne_points", POINT_CLOUD, "cdr", len(self._scans), POINT_CLOUD_DEFINITION
        )
        self._readers: dict[Topic, Callable[[Topic], Iterator[Message]]] = {clouds: self._clouds}
        if records := sorted((folder / "oxts" / "data").glob("[!.]*.txt")):
            stamps = _read_stamps(folder / "oxts" / "timestamps.txt")
            self._readers[Topic("/oxts/imu", IMU, "cdr", len(records))] = lambda _: _inertial(
                records, stamps
            )
        for place in folder, folder.resolve().parent:
            if (path := place / "calib_imu_to_velo.txt").is_file():
                self._readers[Topic("/tf_static", TF_MESSAGE, "cdr", 1)] = partial(
                    self._mount, _read_mount(path)
                )
                break
        self.topics = list(self._readers)

    def messages(self, topic: Topic) -> Iterator[Message]:
        return self._readers[topic](topic)

    def _clouds(self, topic: Topic) -> Iterator[Message]:
        composer = Composer("cdr", topic)
        for index, path in _numbered(self._scans, self._stamps_ns):
            try:
                records = read_bin_scan(path, self._turns.get(index, _TURN))
            except InputError as error:
                log.warning("Skipped a scan: %s", error)
                continue
            stamp_ns = self._stamps_ns[index]
            yield stamp_ns, encode_cloud(Cloud(stamp_ns, _LIDAR_FRAME, records), composer)

    def _mount(self, lidar_T_imu: Floats, _: Topic) -> Iterator[Message]:
        stamp_ns = min(self._stamps_ns.values())
        link = (_IMU_FRAME, _LIDAR_FRAME, rigid.invert(lidar_T_imu))
        yield stamp_ns, encode_transforms(stamp_ns, [link], Composer("cdr"))


def _numbered(files: Sequence[Path], stamps_ns: Mapping[int, int]) -> Iterator[tuple[int, Path]]:
    """A file's number is its line among the stamps, so that a missing file shifts no other."""
    for place, path in enumerate(files):
        if (index := int(path.stem) if path.stem.isdigit() else place) in stamps_ns:
            yield index, path


def _inertial(records: Sequence[Path], stamps_ns: Mapping[int, int]) -> Iterator[Message]:
    for index, path in _numbered(records, stamps_ns):
        try:
            values, stamp_ns = np.array(read_text(path).split(), float)[None], stamps_ns[index]
            sample = ImuSamples(np.array([stamp_ns]), values[:, _GYRO], values[:, _ACCEL])
        except (IndexError, InputError, ValueError):
            log.warning("Skipped %s: it is not an OXTS record of 30 numbers.", path)
            continue
        yield stamp_ns, encode_imu(sample, _IMU_FRAME, "cdr")[0]


def _read_stamps(path: Path) -> dict[int, int]:
    """By line: dates, taken as UTC, or numbers. KITTI leaves the line of a lost scan blank."""
    stamps, numbers = {}, {}
    for index, line in enumerate(map(str.strip, read_text(path).split("\n"))):
        whole, _, fraction = line.partition(".")
        try:
            if ":" in line:
                date = datetime.fromisoformat(whole).replace(tzinfo=timezone.utc)
                stamps[index] = int(date.timestamp()) * NS_PER_S + int(fraction.ljust(9, "0")[:9])
            elif line:
                numbers[index] = float(line)
                round(numbers[index])  # refuses what is not finite
        except (OverflowError, ValueError) as error:
            raise InputError(
                f"{path}, line {index + 1}: expected a date or seconds, not {line[:40]!r}."
            ) from error
    unit = unit_ns(list(numbers.values())) if numbers else 1
    return stamps | {index: round(number * unit) for index, number in numbers.items()}


def _read_mount(path: Path) -> Floats:
    entries = dict(line.split(":", 1) for line in read_text(path).split("\n") if ":" in line)
    try:
        rotation, shift = (np.array(entries[key].split(), float) for key in "RT")
        return checked_transform(rigid.transform(rotation.reshape(3, 3), shift), str(path))
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path} needs the lines `R:` with nine numbers and `T:` with three."
        ) from error
