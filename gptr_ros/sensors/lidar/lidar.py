"""What each LiDAR has of its own: its scans, its mount, and the track that its points measure."""

from abc import abstractmethod
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.factors.point_to_plane import BinnedPointToPlane, PointToPlane, shortened
from gptr_ros.geometry import rigid
from gptr_ros.sensors.lidar.scan_match import ResidualSummary
from gptr_ros.sensors.lidar.scan_times import ScanTimes
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.thinning import ThinnedScan, Thinner
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.bins import undistorted

_MISFIT_SMOOTHING = 0.3  # the newest update's share in the running misfit
_LONGEST_START = 10.0  # seconds that the first scans are waited for
_IDENTITY = np.eye(4)


class Lidar(Sensor):
    measures = Measures.ODOMETRY | Measures.SCENE
    is_flat = False
    """Whether it sees a single slice, which meets a 3D map's planes but makes none."""

    def __init__(self, name: str, settings: LidarSettings, in_prior_map: bool) -> None:
        """Only a map that was made by other means can show an offset in the ranges."""
        super().__init__(name)
        offset_sigma = settings.range_offset_sigma if in_prior_map else 0.0
        self.range_offset = Parameter(f"{name}_range_offset", 0, offset_sigma, unit="m")
        self.parameters = (self.range_offset,)
        self.nominal_mounts: list[tuple[float, Floats]] = [(-np.inf, _IDENTITY)]
        self.track, self.effort, self.unmeasured_until = 0, 1.0, -np.inf
        self.misfit, self.sharpness, self.matched_share = 0.0, 0.0, 1.0
        """Of the points that have last left the window."""
        self.scans = ScanTimes()
        self._thin, self._points_per_scan = Thinner(settings), 0.0

    @property
    def track_T_lidar(self) -> Floats:
        return self.nominal_mounts[-1][1] if self.nominal_mounts else _IDENTITY

    @property
    def period(self) -> float:
        return self.scans.period

    @property
    def start_duration(self) -> float:
        first = self.scans.first
        return min(self.scans.enough_by(first) - first, _LONGEST_START) if first < np.inf else 0.0

    def prepare(self, measurements: Any) -> Any:
        is_raw = isinstance(measurements, Scan)
        return self._thin(measurements, self.effort) if is_raw else measurements

    def add(self, times: Floats, measurements: Scan | ThinnedScan) -> None:
        scan: ThinnedScan = self.prepare(measurements)
        if scan is measurements:
            self.counts["received"] += scan.left_out
        else:
            times = times.min() + (scan.times_ns - scan.times_ns[0]) / NS_PER_S
        if self.track_T_lidar is not _IDENTITY:
            scan = scan._replace(points=rigid.apply(self.track_T_lidar, scan.points))
        self.counts["thinned_scans"] += self.effort < 1
        self.scans.add(float(times[0]), float(times[-1]))
        self._points_per_scan = scan.budget
        self._buffer(times, scan._replace(track=self.track))

    @abstractmethod
    def _buffer(self, times: Floats, scan: ThinnedScan) -> None:
        """Keep a scan whose points are in the track's frame."""

    def findings(self) -> dict[str, Any]:
        return {"points_per_scan": round(self._points_per_scan)}

    def point_to_plane(self, rows: Timeline) -> PointToPlane:
        matches, origin = (rows.times, rows["points"], rows["planes"]), self.track_T_lidar[:3, 3]
        return BinnedPointToPlane(*matches, self.track, self.range_offset, origin)

    def corrected(self, problem: Problem, points: Floats) -> Floats:
        """For the offset in the ranges."""
        (offset,) = problem.value(self.range_offset)
        return shortened(points, self.track_T_lidar[:3, 3].copy(), offset) if offset else points

    def to_world(self, problem: Problem, times: Floats, points: Floats) -> Floats:
        return undistorted(problem.curves[self.track], times, self.corrected(problem, points))

    def account(self, planes: Floats, world: Floats) -> None:
        """Count its points that leave the window, and note how well they fitted."""
        if len(planes):
            summary = ResidualSummary.of(planes, world)
            used = len(summary.residuals)
            self.record("point to plane", summary.residuals)
            self.sharpness, self.matched_share = summary.sharpness, used / len(planes)
            self.misfit += _MISFIT_SMOOTHING * (summary.misfit - self.misfit)
            self.counts.update(used=used, unmatched=len(planes) - used)
