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
from gptr_ros.sensors.measurements import Measurements, Scan
from gptr_ros.sensors.settings import LidarSettings

log = logging.getLogger(__name__)

_RUN_NS = NS_PER_S // 20
_ABSURD_IMU = 1e5


class Stream(ABC):
    batch = 1
    """How many messages are worth decoding at once."""

    def __init__(self, topic: wire.Topic, quiet: bool = False) -> None:
        self.topic, self.frame, self._quiet = topic, "", quiet
        self.counts: Counter[str] = Counter()
        self.last_error = ""
        self.first_ns: int | None = None

    def decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        """Runs of measurements without a leap in time. A bad message is counted and skipped."""
        try:
            batches = self._decode(raws)
            self.frame = self.frame or wire.read_header(raws[0], self.topic.encoding).frame
        except MessageError as error:
            if len(raws) > 1:
                return [batch for raw in raws for batch in self.decode([raw])]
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
    batch = 256

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        samples = decode_imu(raws, self.topic.encoding)
        if not (np.abs(np.hstack(samples[1:])) < _ABSURD_IMU).all():
            raise MessageError("its values are not finite, or are far beyond any IMU's range")
        return runs(samples)


class LidarStream(Stream):
    def __init__(self, topic: wire.Topic, settings: LidarSettings) -> None:
        super().__init__(topic)
        self._settings = settings
        self.clock = PointClock(settings.time_unit)
        self.time_field: str | None = ""

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        scans = [self.scan(decode_cloud(raw, self.topic))[0] for raw in raws]
        self.counts["empty"] += sum(not len(scan.points) for scan in scans)
        return [scan for scan in scans if len(scan.points)]

    def due_ns(self, batch: Measurements) -> int:
        return int(batch.times_ns.max())

    def findings(self) -> dict[str, Any]:
        found = f"`{self.time_field}`, in {self.clock.unit}, {self.clock.origin}"
        return {"point_times": found if self.time_field else "none"}

    def scan(self, cloud: Cloud) -> tuple[Scan, Bools]:
        """The usable points with their times, and which of the records they are."""
        records, settings = cloud.records, self._settings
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
        field = find_field(names, self._settings.time_field)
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
