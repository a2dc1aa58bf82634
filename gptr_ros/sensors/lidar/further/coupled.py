"""A further LiDAR: a track of its own, coupled to the first LiDAR's, and one map for all.

Its points are first carried through a nominal mount into the first LiDAR's frame. Its track is then
where *it* takes the first LiDAR to be, and the coupling estimates only a small correction. So a mount
that is found late, or slips, changes the nominal one from that instant on, and no track has to jump.
"""

import logging
from collections import deque
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.rigid_coupling import RigidCoupling
from gptr_ros.geometry import rigid
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.lidar import mounts
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.further.mount_search import MountSearch
from gptr_ros.sensors.lidar.lidar import Lidar
from gptr_ros.sensors.lidar.mounts import MountEstimate, ScanAlignment
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.streams.laser import Rays
from gptr_ros.sensors.lidar.thinning import ThinnedScan
from gptr_ros.sensors.lidar.tracker import Tracking
from gptr_ros.sensors.measurements import Scan
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory.curve import sandwich

log = logging.getLogger(__name__)

_CREEP = 3e-4, 1e-3  # the mount's random walk, in radians and metres a √s
_SLIP = 0.1, 0.3  # σ of a sudden change
_FIRST_IS_SILENT = 0.25  # seconds, after which this LiDAR must join with whatever mount it has
_WATCHED_POINTS = 400
_WORSE_FIT = 0.93  # of the usual closeness to the map, below which a slip is looked for
_BETTER_FIT = 0.08  # the gain in closeness that another mount must bring
_STRIDE = 0.3  # seconds between the poses from which the motion's evidence is counted


class CoupledLidar(Lidar):
    """Once its mount is known, its points join the first LiDAR's, which matches and maps them."""

    locates = False

    def __init__(
        self, name: str, settings: LidarSettings, first: LidarSensor, search: MountSearch
    ) -> None:
        super().__init__(name, settings, in_prior_map=first.range_offset.free)
        self.track, self._first = len(first.platform.all(Lidar)), first
        self._waiting: deque[tuple[Floats, ThinnedScan]] = deque()  # while its mount is unknown
        self._turn = Parameter(f"{name}_turn", np.zeros(3), mounts.KNOWN[:3], unit="rad")
        self._shift = Parameter(f"{name}_shift", np.zeros(3), mounts.KNOWN[3:], unit="m")
        self.parameters = (self._turn, self._shift, self.range_offset)
        self.nominal_mounts = []
        self._search: MountSearch | None = search
        self._evidence = MountEstimate.about(np.eye(4), np.pi, 1.0)  # all but what its own map says
        self._source, self._knot_spacing, self._end = "", 0.0, -np.inf
        self._usual_fit, self._next_look, self._slipped = 0.0, -np.inf, False
        self._best_fit = 0.0  # the usual one, before anything moved
        self._last_stride: tuple[float, Floats] = -np.inf, np.zeros((0, 4, 3))

    @property
    def has_map(self) -> bool:
        return self._first.has_map

    @property
    def start_duration(self) -> float:
        return super().start_duration if self._stands_in else 0.0

    @property
    def _stands_in(self) -> bool:
        """Whether it is to start the estimate, because the first LiDAR has yet to deliver."""
        return self.locates and self._first.scans.first == np.inf

    def map_points(self) -> Floats:
        """The map is the first LiDAR's to show."""
        return np.zeros((0, 3))

    def finish(self) -> None:
        pass

    def estimated_mount(self, solution: Solution) -> MountEstimate | None:
        """first_T_lidar, once it is found."""
        if not self.nominal_mounts:
            return None
        places = solution.problem.places
        both = slice(places[self._turn].start, places[self._shift].stop)
        by_correction = np.eye(6)
        by_correction[3:, :3] = -rigid.hat(self.track_T_lidar[:3, 3])
        spread = sandwich(by_correction, solution.covariances.parameters[both, both])
        if not self._first.in_prior_map:
            spread = spread + np.linalg.inv(self._evidence.information)
        return MountEstimate(
            self._correction(solution.problem) @ self.track_T_lidar, np.linalg.inv(spread)
        )

    def prepare(self, measurements: Any) -> Any:
        is_raw = isinstance(measurements, Rays)
        return super().prepare(Scan(*measurements) if is_raw else measurements)

    def _buffer(self, times: Floats, scan: ThinnedScan) -> None:
        if not self._search:
            self._first.take(self, times, scan)
            return
        self._search.odometry.add(times, Scan(*scan[:3]))
        self._search.add(times[scan.to_match], scan.points[scan.to_match])
        self._waiting.append((times, scan))
        self.locates = not self.is_flat and self._search.given() is not None
        if self._stands_in and not self._knot_spacing and self.scans.enough_by(-np.inf) < np.inf:
            self._join(self._search.rough_guess(), np.eye(4))

    def factors(self, start: float, end: float) -> list[Factor]:
        if not self._knot_spacing:
            return []
        knots = np.arange(start, end + self._knot_spacing - 1e-9, self._knot_spacing)
        return [RigidCoupling(knots, self.track, self._turn, self._shift)]

    def begin(self, problem: Problem, end: float) -> None:
        self._knot_spacing, self._end = problem.curve.model.dt, end

    def revise(self, problem: Problem) -> Problem:
        if not self._knot_spacing:  # it has joined a running window
            self.begin(problem, problem.curve.start)
        if self._search:
            self._search.note(problem.curve, self._end)
            urgent = self._first.lead.scans.newest < self.scans.newest - _FIRST_IS_SILENT
            found = self._search.attempt(self._end, self._first.planes, urgent)
            self._join(found, self._correction(problem))
        elif self._first.tracker.state is Tracking.TRACKING:
            self._detect_slip(problem)
        return problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        self._end = end
        return True

    def retire(self, solution: Solution, until: float) -> None:
        while self._waiting and self._waiting[0][0][-1] < until:
            self.counts["unmatched"] += len(self._waiting.popleft()[1].to_match)
        if self._search:
            self.report(
                Condition.ABSENT, f"{self.name} waits for motion to show its mount", "mount_unknown"
            )
        else:
            self._count_motion(solution.problem, until)
            mount = self.estimated_mount(solution)
            if mount and not self.concern and (unobservable := mount.unobservable()):
                unshown = f"the motion has not shown {self.name}'s {' or '.join(unobservable)}"
                self.report(self.condition, unshown, "mount_unknown")
        # A slide that follows a slip lets the correction start afresh.
        kick = self._slipped / np.sqrt(max(until - solution.problem.curve.start, 1e-3))
        self._turn.walk[:], self._shift.walk[:] = np.add(_CREEP, kick * mounts.KNOWN[2:4])
        self._slipped = False

    def findings(self) -> dict[str, Any]:
        return super().findings() | {"mount_from": self._source or "not found"}

    def add_to_summary(self, summary: dict[str, Any], solution: Solution) -> None:
        if found := self.estimated_mount(solution):
            summary.setdefault("mounts", {})[self.name] = {
                "parent": self._first.name,
                "xyz_rpy": rigid.xyz_rpy_from_transform(found.body_T_lidar),
                "sigma_m": found.axis_sigmas[3:],
                "sigma_deg": np.degrees(found.axis_sigmas[:3]),
                "unobservable": found.unobservable(),
            }

    def _correction(self, problem: Problem) -> Floats:
        turn = rigid.rotation_from_vector(problem.value(self._turn))
        return rigid.transform(turn, problem.value(self._shift))

    def _join(self, found: MountEstimate | None, correction: Floats) -> None:
        if not (found and self._search):
            return
        self._source, self._search, self._evidence = self._search.source, None, found
        self.nominal_mounts.append((-np.inf, rigid.invert(correction) @ found.body_T_lidar))
        self._first.lidars.append(self)
        while self._waiting:
            times, scan = self._waiting.popleft()
            self._buffer(times, scan._replace(points=rigid.apply(self.track_T_lidar, scan.points)))
        shown = _shown(found.body_T_lidar)
        log.info("%s joins at %s, found from %s.", self.name, shown, self._source)

    def _remount(self, problem: Problem, first_T_lidar: Floats, since: float) -> None:
        nominal = rigid.invert(self._correction(problem)) @ first_T_lidar
        new_T_old = nominal @ rigid.invert(self.track_T_lidar)
        self._first.points.remount(self.track, new_T_old, since, self._end)
        self.nominal_mounts.append((since, nominal))

    def _detect_slip(self, problem: Problem) -> None:
        """Where the newest points fit worse than usual, see whether another mount explains them."""
        movers = self._first.movers
        span = self._first.points.to_match.between(problem.curve.start, self._end)
        span = (
            span.where((span["tracks"] == self.track) & (span["slack"] < np.inf))
            if len(span)
            else span
        )
        if len(span) < 100:
            return
        span = span.every(len(span) // _WATCHED_POINTS + 1)
        points = rigid.apply(
            rigid.invert(self.track_T_lidar), self.corrected(problem, span["points"])
        )
        alignment = ScanAlignment(points, problem.curve.poses(span.times), self._first.planes)
        mount = self._correction(problem) @ self.track_T_lidar
        before = alignment.closeness(mount)
        usual = self._usual_fit
        self._usual_fit = 0.9 * (self._usual_fit or before.mean()) + 0.1 * before.mean()
        if movers.axis is None:
            self._best_fit = self._usual_fit
        # What a narrow view hid at first may come in sight slowly, so it looks now and then anyway.
        if before.mean() > _WORSE_FIT * usual and self._end < self._next_look:
            return
        self._next_look = self._end + 1.0
        found = alignment.fit(MountEstimate.about(mount, *_SLIP), mount).body_T_lidar
        gains, change = alignment.closeness(found) - before, rigid.difference(found, mount)
        if gains.mean() < _BETTER_FIT or (np.abs(change) < mounts.KNOWN / 2).all():
            return
        if movers.axis is not None and (before + gains).mean() < _WORSE_FIT * self._best_fit:
            return  # it would follow what moves, and leave what stands still
        since = float(span.times[np.argmax(np.cumsum(gains[::-1])[::-1])])
        self._remount(problem, found, since)
        self._slipped = True
        self.counts["slips"] += 1
        log.warning(
            "%s has slipped by %.3f m and %.1f°, %.1f s into the data. Its mount is now %s.",
            *(
                self.name,
                np.linalg.norm(change[3:]),
                np.degrees(np.linalg.norm(change[:3])),
                since,
                _shown(found),
            ),
        )

    def _count_motion(self, problem: Problem, until: float) -> None:
        then, before = self._last_stride
        if until - then >= _STRIDE:
            self._last_stride = until, problem.curve.poses(np.array([until]))
            if len(before):
                step = mounts.steps(np.concatenate([before, self._last_stride[1]]), 1)
                (rows,) = mounts.by_steps(step, self.track_T_lidar)
                self._evidence.information[:] += rows.T @ rows


def _shown(mount: Floats) -> str:
    x, y, z, *angles = rigid.xyz_rpy_from_transform(mount)
    return f"({x:.3f}, {y:.3f}, {z:.3f}) m, " + "({:.1f}, {:.1f}, {:.1f})°".format(*angles)
