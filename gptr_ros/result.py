"""What a run gives: the trajectory, the map and the summary, and the files that hold them."""

import json
import logging
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import GptrError
from gptr_ros.estimation.health import Health, joined
from gptr_ros.estimation.snapshot import FinalEstimate
from gptr_ros.io.files import results
from gptr_ros.io.files.map_log import MapLog
from gptr_ros.io.files.rays import RAYS_FILE, Fans, write_rays
from gptr_ros.messages.poses import Poses
from gptr_ros.report.accuracy import Comparison, compare_poses, compare_trajectory
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.residuals import Residuals
from gptr_ros.sensors.roles import Beacons, HasBeacons
from gptr_ros.trajectory.trajectory import Trajectory

if TYPE_CHECKING:
    from gptr_ros.pipeline.journal import Journal

log = logging.getLogger(__name__)

_REPORTED_POINTS = 1_000_000  # more would not show in the report's picture


class Plotted(NamedTuple):
    """What the report shows of the sensors. A result does not keep those, with their threads and maps."""

    residuals: list[tuple[str, Residuals]]
    anchors: Beacons | None

    @classmethod
    def of(cls, platform: Platform) -> "Plotted":
        beacons = (sensor.beacons for sensor in platform.all(HasBeacons))
        return cls(
            [pair for sensor in platform.sensors for pair in list(sensor.residuals.items())],
            next((each for each in beacons if each and each.are_labelled), None),
        )


class Result:
    """From `gptr_ros.run` or `Pipeline.finish`. It can be pickled, and so sent to another process."""

    trajectory: Trajectory
    summary: dict[str, Any]
    """The content of summary.json."""
    failure: GptrError | None
    """What ended the run early, or kept it from its goal. The rest holds what was estimated until then."""

    def __init__(
        self,
        estimate: FinalEstimate,
        summary: dict[str, Any],
        failure: GptrError | None,
        map_log: MapLog,
        journal: "Journal",
        plotted: Plotted,
    ) -> None:
        self.trajectory, self.failure, self.journal = estimate.trajectory, failure, journal
        self.summary = json.loads(results.as_json(summary))
        self._estimate, self._map_log, self._plotted = estimate, map_log, plotted
        self._comparison: Comparison | None = None

    @cached_property
    def map(self) -> Floats:
        """The undistorted points in the world, (N, 3). Empty without a LiDAR."""
        return self._map_log.points(self._estimate.world_T_mapped)

    @property
    def health(self) -> Health:
        """The `verdict`, which is ok, degraded or failed, and the `spans` that are not ok, each with its cause."""
        return self.summary["health"]

    def save(self, folder: str | os.PathLike[str], report: bool = True) -> None:
        """Write the files of `gptr run`. Earlier results in the folder move to `previous-N`."""
        results.prepare_folder(Path(folder))
        self.write_into(Path(folder), report)

    def write_into(self, folder: Path, report: bool) -> None:
        """As `save`, for a folder that is already this run's."""
        placing, lidars = self._estimate.world_T_mapped, self._estimate.lidars
        results.write_trajectory(folder, self.trajectory, lidars)
        results.write_poses(
            folder / "online.tum", self.journal.online_poses(self.trajectory.end_ns)
        )
        if len(self._map_log):
            self._map_log.write(folder / "map.ply", placing)
        if len((fans := self.fans()).counts):
            write_rays(folder / RAYS_FILE, fans)
        results.write_summary(folder, self.summary)
        if report:
            from gptr_ros.report.run_report import write_report

            points = self._map_log.points(placing, _REPORTED_POINTS)
            write_report(
                folder / "report.html",
                self.summary,
                self.trajectory,
                self._plotted.residuals,
                self._plotted.anchors,
                self.journal,
                points,
                self._comparison,
            )

    def fans(self, most: int | None = None, frame_T_world: Floats | None = None) -> Fans:
        """The LiDARs' rays, for the occupancy grid of the command and the nodes."""
        moved = np.eye(4) if frame_T_world is None else frame_T_world
        return self._map_log.fans(lambda times: moved @ self._estimate.world_T_mapped(times), most)

    def after(self, earlier: "Result", old_T_body: Floats) -> "Result":
        """With what an earlier session of a live run estimated before this one's start."""
        estimate = self._estimate.after(earlier._estimate, old_T_body)
        seconds = (self.trajectory.start_ns - earlier.trajectory.start_ns) / NS_PER_S
        summary = self.summary | {"health": joined(earlier.health, self.health, seconds)}
        map_log = self._map_log.after(earlier._map_log, self._estimate.start)
        return Result(estimate, summary, self.failure, map_log, self.journal, self._plotted)

    def score(self, truth: Poses) -> None:
        """Add the errors against the truth to the summary and the report."""
        self._comparison = compare_trajectory(self.trajectory, truth)
        if not self._comparison:
            log.warning(
                "The ground truth does not cover the trajectory's times. Is it on the same clock?"
            )
            return
        self.summary["error"] = {"final": self._comparison.summary()}
        if online := compare_poses(self.journal.online_poses(self.trajectory.end_ns), truth):
            self.summary["error"]["online"] = online.summary()
