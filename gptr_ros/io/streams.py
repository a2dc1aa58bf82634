"""A stream turns one topic's bytes into measurements, for the command line and the nodes alike."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Bools, Floats
from gptr_ros.errors import MessageError
from gptr_ros.io import wire
from gptr_ros.io.clouds import Cloud, decode_cloud
from gptr_ros.io.inertial import decode_imu
from gptr_ros.io.point_times import PointClock, find_field
from gptr_ros.io.ranging import NO_TAG, decode_ranges
from gptr_ros.sensors.measurements import NO_ANCHOR, Measurements, Ranges, Scan
from gptr_ros.sensors.settings import LidarSettings, UwbSettings

log = logging.getLogger(__name__)

_RUN_NS = NS_PER_S // 10
_ABSURD_IMU, _ABSURD_RANGE = 1e5, 1e4


class Stream(ABC):
    batch = 1
    """How many messages are worth decoding at once."""
    why_empty = "none holds a measurement"
    optional = False
    """Whether a run may go on if it has nothing to say."""

    def __init__(self, topic: wire.Topic, quiet: bool = False) -> None:
        self.topic, self.frame, self._quiet = topic, "", quiet
        self.counts: Counter[str] = Counter()
        self.last_error = ""
        self.reach_ns = 0
        """How far a message's measurements reach past its stamp."""
        self.first_ns: int | None = None

    def decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        """Runs of measurements without a leap in time. A bad message is counted and skipped."""
        try:
            batches = self._decode(raws)
            self.frame = self.frame or wire.read_header(raws[0], self.topic.encoding).frame
        except MessageError as error:
            if len(raws) > 1:
                return self.decode(raws[: len(raws) // 2]) + self.decode(raws[len(raws) // 2 :])
            if not (self.counts["malformed"] or self._quiet):
                log.warning(
                    "Skipped a message on %s: %s. Any more are only counted.",
                    self.topic.name,
                    error,
                )
            self.last_error, batches = str(error), []
            self.counts["malformed"] += 1
        self.counts["messages"] += len(raws)
        if batches and self.first_ns is None:
            self.first_ns = self.due_ns(batches[0])
        return batches

    def due_ns(self, batch: Measurements) -> int:
        """When a live sensor would have begun to deliver it."""
        return int(batch.times_ns[0])

    def findings(self) -> dict[str, Any]:
        """What the messages have shown of their conventions, for the summary."""
        return {}

    @abstractmethod
    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]: ...


def runs(samples: Any) -> list[Measurements]:
    """Split a named tuple of columns into short runs, so that streams can be interleaved."""
    cuts = (np.flatnonzero(np.diff(samples.times_ns // _RUN_NS)) + 1).tolist()
    bounds = zip([0, *cuts], [*cuts, None], strict=True)
    return [type(samples)(*(column[a:b] for column in samples)) for a, b in bounds]


class ImuStream(Stream):
    batch = 1000

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        samples = decode_imu(raws, self.topic.encoding)
        if not (np.abs(np.hstack(samples[1:])) < _ABSURD_IMU).all():
            raise MessageError("its values are not finite, or are far beyond any IMU's range")
        return runs(samples)


class UwbStream(Stream):
    batch = 1000

    def __init__(self, topic: wire.Topic, settings: UwbSettings, tag: int) -> None:
        """`tag` is the place in uwb.tags of the tag that this topic speaks for, unless its messages name one."""
        super().__init__(topic)
        self._settings, self._tag = settings, tag
        self.two_way = False

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        settings = self._settings
        ranges = decode_ranges(raws, self.topic, settings)
        tags = np.full(len(ranges.tags), self._tag)
        if settings.tag_ids and (ranges.tags != NO_TAG).all():
            matches = ranges.tags[:, None] == settings.tag_ids
            tags = np.where(matches.any(axis=1), matches.argmax(axis=1), NO_TAG)
        two_way, values = ranges.references == NO_ANCHOR, ranges.values
        # Drivers report a failed ranging as zero, NaN or infinity.
        valid = (
            (np.abs(values) < _ABSURD_RANGE)
            & ((values > 0) | ~two_way)
            & (ranges.anchors != ranges.references)
        )
        self.counts.update(
            invalid=int(np.count_nonzero(~valid)), other_tags=int(np.count_nonzero(tags == NO_TAG))
        )
        self.two_way |= bool(two_way.any())
        kept = valid & (tags != NO_TAG)
        return (
            runs(Ranges(*(column[kept] for column in ranges._replace(tags=tags))))
            if kept.any()
            else []
        )


class LidarStream(Stream):
    why_empty = "no point lies between lidar.min_range and lidar.max_range"

    def __init__(self, topic: wire.Topic, settings: LidarSettings) -> None:
        super().__init__(topic)
        self.settings = settings
        self.clock = PointClock(settings.time_unit)
        self.time_field: str | None = ""

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        clouds, scans = [decode_cloud(raw, self.topic) for raw in raws], list[Measurements]()
        for cloud, (scan, _) in zip(clouds, list(map(self.scan, clouds)), strict=True):
            self.counts["empty"] += not len(scan.points)
            if len(scan.points):
                scans.append(scan)
                self.reach_ns = self.due_ns(scan) - cloud.stamp_ns
        return scans

    def due_ns(self, batch: Measurements) -> int:
        return int(batch.times_ns.max())

    def findings(self) -> dict[str, Any]:
        found = f"`{self.time_field}`, in {self.clock.unit}, {self.clock.origin}"
        return {"point_times": found if self.time_field else "none"}

    def scan(self, cloud: Cloud) -> tuple[Scan, Bools]:
        """The usable points with their times, and which of the records they are."""
        records, settings = cloud.records, self.settings
        names = records.dtype.names or ()
        with np.errstate(all="ignore"):
            x, y, z = (records[axis].astype(float) for axis in "xyz")
            squares = x * x + y * y + z * z
            valid = (squares > settings.min_range**2) & (squares < settings.max_range**2)
            if (field := self._find_time_field(names) if len(records) else None) is None:
                times_ns = np.full(np.count_nonzero(valid), cloud.stamp_ns)
            else:
                times_ns, believable = self.clock.times_ns(
                    _column(records, field)[valid], cloud.stamp_ns
                )
                times_ns, valid[valid] = times_ns[believable], believable
            shade = next((name for name in ("intensity", "reflectivity") if name in names), None)
            intensities = _column(records, shade)[valid] if shade else np.zeros(len(times_ns))
        points = np.column_stack([x[valid], y[valid], z[valid]])
        return Scan(times_ns + round(settings.time_offset * NS_PER_S), points, intensities), valid

    def _find_time_field(self, names: tuple[str, ...]) -> str | None:
        field = find_field(names, self.settings.time_field)
        if field is None and self.time_field is not None:
            log.warning(
                "%s has no point times among %s, so its scans are taken as instants and stay distorted. "
                "Have the driver send times, or name their field in lidar.time_field.",
                self.topic.name,
                ", ".join(names),
            )
        self.time_field = field
        return field


def _column(records: Any, name: str) -> Floats:
    values = records[name]
    return np.asarray(values if values.ndim == 1 else values[:, 0], dtype=float)
