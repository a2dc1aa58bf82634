"""The stream of a LiDAR's clouds: the usable points, each with its time."""

import logging
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Bools, Floats, Ints
from gptr_ros.kernels.compiled import kernel
from gptr_ros.messages import serialization
from gptr_ros.messages.clouds import Cloud, decode_cloud
from gptr_ros.messages.point_times import PointClock, find_field
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.streams.scan_order import ScanOrder
from gptr_ros.sensors.measurements import Scan

log = logging.getLogger(__name__)

_FLAT = 1e-3  # metres; the range noise of a 3D LiDAR spreads even a bare floor more
_SHORTEST_SWEEP_NS = NS_PER_S // 25  # of a spinning LiDAR at 20 Hz, with a margin
_INTENSITIES = "intensity", "reflectivity"
_Field = Annotated[Floats, "Array(float32, 1, 'A', readonly=True, aligned=False)"]


class LidarStream(Stream):
    why_empty = "no point lies between lidar.min_range and lidar.max_range"
    is_flat = False
    """Whether its points lie in one level plane, as a 2D LiDAR's do."""

    def __init__(self, topic: serialization.Topic, settings: LidarSettings) -> None:
        super().__init__(topic)
        self.settings, self._offset_ns = settings, round(settings.time_offset * NS_PER_S)
        self.clock, self.order = PointClock(settings.time_unit), ScanOrder()
        self.time_field: str | None = ""

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        clouds, scans = [decode_cloud(raw, self.topic) for raw in raws], list[Measurements]()
        for cloud, (scan, _) in zip(clouds, list(map(self.scan, clouds)), strict=True):
            self.counts["empty"] += not len(scan.points)
            if len(scan.points):
                self.workload = max(self.workload, len(scan.points))
                scans.append(self._noting_flatness(scan))
                self.reach_ns = self.due_ns(scan) - cloud.stamp_ns
        return scans

    def due_ns(self, batch: Measurements) -> int:
        return int(batch.times_ns.max())

    @property
    def assumed_sweep(self) -> float:
        """Seconds that a scan is taken to last after its stamp, where the stamp may as well be its end.

        Leishen's `time` counts from the scan before, and Velodyne's from the stamp.
        """
        if not self.time_field:
            return self.order.period
        is_open = self.time_field == "time" and self.clock.origin == "relative"
        return self.reach_ns / NS_PER_S if is_open and self.reach_ns > _SHORTEST_SWEEP_NS else 0.0

    def findings(self) -> dict[str, Any]:
        found = f"`{self.time_field}`, in {self.clock.unit}, {self.clock.origin}"
        return {"point_times": found if self.time_field else self.order.source or "none"}

    def scan(self, cloud: Cloud) -> tuple[Scan, Bools]:
        """The usable points with their times, and which of the records they are."""
        records = cloud.records
        with np.errstate(all="ignore"):
            points, valid = self._usable(records)
            times_ns, believable = np.zeros(0, np.int64), valid[:0]
            if len(points):
                times_ns, believable = self._times(cloud, points, valid)
            if not believable.all():
                times_ns = times_ns[believable]
                points = points[believable]
                valid[valid] = believable
            shades = [name for name in _INTENSITIES if name in (records.dtype.names or ())]
            intensities = _column(records, shades[0], valid) if shades else np.zeros(len(times_ns))
        return Scan(
            times_ns + self._offset_ns if self._offset_ns else times_ns, points, intensities
        ), valid

    def _prepared(self, batch: Scan) -> list[Measurements]:
        self.time_field, self.clock.unit, self.clock.origin = "times_ns", "ns", "absolute"
        valid = self._in_range(np.einsum("ni,ni->n", batch.points, batch.points))
        if not valid.any():
            self.counts["empty"] += 1
            return []
        times_ns = batch.times_ns[valid] + self._offset_ns
        if self.settings.time_field == "none":
            times_ns[:] = times_ns.min()
        scan = Scan(times_ns, batch.points[valid], batch.intensities[valid])
        return [self._noting_flatness(scan)]

    def _noting_flatness(self, scan: Scan) -> Scan:
        if self.first_ns is None:
            self.is_flat = len(scan.points) > 10 and bool(np.ptp(scan.points[:, 2]) < _FLAT)
        return scan

    def _usable(self, records: Any) -> tuple[Floats, Bools]:
        columns = [records[axis] for axis in "xyz"]
        if all(column.dtype == np.float32 for column in columns):
            x, y, z = columns
            return _within(x, y, z, self.settings.min_range, self.settings.max_range)
        points = np.column_stack(columns).astype(float)
        valid = self._in_range(np.einsum("ni,ni->n", points, points))
        return points[valid], valid

    def _in_range(self, squares: Floats) -> Bools:
        return (squares > self.settings.min_range**2) & (squares < self.settings.max_range**2)

    def _times(self, cloud: Cloud, points: Floats, valid: Bools) -> tuple[Ints, Bools]:
        names, wanted = cloud.records.dtype.names or (), self.settings.time_field
        field = None if wanted == "none" else find_field(names, wanted)
        values = _column(cloud.records, field, valid) if field else np.zeros(1)
        if field and (
            len(values) < 100 or values[0] != values[-1] or not (values == values[0]).all()
        ):  # some drivers leave theirs blank
            self.time_field = field
            return self.clock.times_ns(values, cloud.stamp_ns)
        is_news, self.time_field = self.time_field is not None, None
        offsets = (
            np.zeros(len(points)) if wanted == "none" else self.order.offsets(cloud, points, valid)
        )
        if is_news and wanted != "none":
            outcome = (
                f"they are {self.order.source}"
                if self.order.source
                else "its scans are taken as instants and stay distorted"
            )
            log.warning(
                "%s has no point times among %s, so %s. "
                "Name their field in lidar.time_field, or `none` for undistorted scans.",
                *(self.topic.name, ", ".join(names), outcome),
            )
        return cloud.stamp_ns + np.rint(offsets * NS_PER_S).astype(np.int64), np.ones(
            len(points), bool
        )


def _column(records: Any, name: str, valid: Bools) -> Floats:
    values = records[name]
    return np.asarray((values if values.ndim == 1 else values[:, 0])[valid], dtype=float)


@kernel
def _within(
    x: _Field, y: _Field, z: _Field, nearest: float, farthest: float
) -> tuple[Floats, Bools]:
    """One pass over the message's bytes, in place of a dozen that each wait for the interpreter."""
    points, valid, count = np.empty((len(x), 3)), np.empty(len(x), np.bool_), 0
    for n in range(len(x)):
        a, b, c = np.float64(x[n]), np.float64(y[n]), np.float64(z[n])
        square = a * a + b * b + c * c
        points[count, 0], points[count, 1], points[count, 2] = a, b, c
        valid[n] = (square > nearest * nearest) & (square < farthest * farthest)
        count += valid[n]
    return points[:count], valid
