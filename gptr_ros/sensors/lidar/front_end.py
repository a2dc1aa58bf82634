"""The LiDARs' front end: match points to the map, and add them to it as they leave the window.

All LiDARs' points wait in one buffer and are matched as one scan, so that each safeguard sees all that there is to see.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.stillness import Stillness
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.mapping.voxel_map import ANYWHERE
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.lidar import recovery, slack
from gptr_ros.sensors.lidar.checks.undistortion import UndistortionMonitor
from gptr_ros.sensors.lidar.degeneracy import GENTLE_ACCELERATION, Degeneracy
from gptr_ros.sensors.lidar.drift import DriftModel
from gptr_ros.sensors.lidar.lidar import Lidar
from gptr_ros.sensors.lidar.mapper import Mapper, Sighting
from gptr_ros.sensors.lidar.movers import MoverGuard
from gptr_ros.sensors.lidar.points import PointBuffer
from gptr_ros.sensors.lidar.scan_match import ScanMatch, middle_of, pose_at
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.start import initialization
from gptr_ros.sensors.lidar.start.confirmation import Confirmation
from gptr_ros.sensors.lidar.start.first_shift import Traffic
from gptr_ros.sensors.lidar.status import Status
from gptr_ros.sensors.lidar.thinning import ThinnedScan
from gptr_ros.sensors.lidar.tracker import STALE, Tracker, Tracking
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.sensor import Measures
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

_FAN_SPAN = 0.15  # seconds within which a LiDAR's rays are taken to start from one place


class LidarSensor(Lidar):
    """The first LiDAR, which tracks and maps for all of them.

    The trajectory is its own, so the map never depends on an estimated mount.
    """

    _likely_cause = "it may have moved too far between scans, or see too little that stands still"
    _verifies_scans = True

    def __init__(
        self,
        name: str,
        settings: LidarSettings,
        local_map: LocalMap | None = None,
        in_prior_map: bool = False,
    ) -> None:
        super().__init__(name, settings, in_prior_map)
        self.map = local_map or LocalMap(settings.range_noise, settings.map_voxels)
        self.lidars: list[Lidar] = [self]
        """Those whose mounts are known, and whose points are in the buffer."""
        self.platform, self.closes_loops = Platform(), settings.loop_closure
        self.holds_from = np.inf
        self.retired: list[Sighting] | None = None
        """What has left the window, if loop closure sets this to a list."""
        self.points, self.degeneracy = PointBuffer(settings), Degeneracy()
        self.movers, self.tracker = MoverGuard(settings.range_noise), Tracker(self.planes)
        self._mapper, self._drift_model = Mapper(self.map), DriftModel()
        self._start, self._undistortion = (
            Confirmation(self.map.scratch_voxels),
            UndistortionMonitor(),
        )
        self._first_traffic: Traffic | None = None
        parts = self.tracker, self.degeneracy, self.movers, self._start
        self._status = Status(*parts, self._likely_cause)

    @property
    def lead(self) -> Lidar:
        """The LiDAR that the others follow in rate and scale: the first that still delivers."""
        newest = max(lidar.scans.newest for lidar in self.lidars)
        live = (s for s in self.lidars if s.scans.newest >= newest - s.scans.longest_pause)
        return min(live, key=lambda lidar: lidar.is_flat)

    @property
    def is_unaided(self) -> bool:
        """Whether no other kind of sensor could hold a degenerate direction."""
        aids = Measures.ODOMETRY | Measures.POSITION
        return not any(
            not isinstance(s, Lidar) and s.measures & aids for s in self.platform.sensors
        )

    @property
    def has_imu(self) -> bool:
        return self.platform.imu is not None

    @property
    def has_map(self) -> bool:
        return bool(self.map.voxels)

    def map_points(self) -> Floats:
        return self.map.centroids()

    @property
    def in_prior_map(self) -> bool:
        """Whether a prior map holds the estimate at the moment."""
        return False

    @property
    def doubts_input(self) -> bool:
        return self._undistortion.is_harmful

    @property
    def drift(self) -> Floats:
        return self._drift_model.covariance

    def take(self, lidar: Lidar, times: Floats, scan: ThinnedScan) -> None:
        if lidar is self.lead:
            self.points.voxel_size = scan.voxel_size
        self.points.add(times, scan, self._mapper if lidar is self or not lidar.is_flat else None)

    def factors(self, start: float, end: float) -> list[Factor]:
        factors = recovery.coasting(max(start, self._unplaced_from), end, self.tracker.speed)
        if len(span := self.points.matched(start, end)):
            for lidar, rows in self._by_lidar(span):
                factors.append(lidar.point_to_plane(span if rows is None else span.where(rows)))
            if self.degeneracy:
                factors.append(Stillness(grid(start, end), GENTLE_ACCELERATION))
        return factors

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        if not len(self.points.to_match.between(problem.curve.start, end)):
            return problem
        return self._find_motion(problem.with_fixed_heading(), others, problem.curve.start, end)

    def begin(self, problem: Problem, end: float) -> None:
        self._extend_map(problem, end)
        if traffic := self._first_traffic:
            axis = problem.first_pose[:3, :3] @ traffic.axis
            self.movers.begin_in_traffic(axis, traffic.reach, end)
        if self.map.voxels and len(span := self.points.to_match.between(problem.curve.start, end)):
            span["slack"][:] = 0.0
            self._match(span, world := self._to_world(problem, span))
            self._keep_observed(span, world, first_round=True)
            views = self.lead.scans.views(span.times[0], end)
            self.tracker.restart(problem.curve, [(begin + end) / 2 for begin, end in views])

    def revise(self, problem: Problem) -> Problem:
        if self.tracker.state is Tracking.LOST:
            since, scans = self.tracker.lost_since, self.lead.scans
            enough_by = max(since + recovery.RESTART_DURATION, scans.enough_by(since))
            if min(problem.curve.end, scans.newest) >= enough_by:
                problem = self._start_new_map(problem)
        problem = self.movers.revise(self._drift_model.regularized(problem))
        return problem.with_fixed_heading() if self.map.voxels else problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        curve, tracker = solution.problem.curve, self.tracker
        self._mapper.follow_correction(curve.knots[0, state.POSITION], self.degeneracy.axes)
        span = self.points.open(tracker.rejected_until or curve.start, end, first_round)
        is_idle = tracker.awaits_new_map or self.map.voxels is None or not len(span)
        is_settled = is_idle or self._match_round(solution, span, first_round)
        self._hold_window(curve.start, end)
        return is_settled

    def retire(self, solution: Solution, until: float) -> None:
        problem, drift, curve = solution.problem, self._drift_model, solution.problem.curve
        seconds, knot = until - curve.start, curve.knots[1]
        self._mapper.follow_correction(curve.knots[0, state.POSITION], self.degeneracy.axes)
        self._mapper.last_position = pose_at(curve, until)[:3, 3]
        self._account(problem, until)
        self._report(curve.end)
        if self.degeneracy and not self.movers.is_disputed:
            self._status.note_degeneracy(self.name, until, seconds)
        drift.add(
            knot,
            self.degeneracy.observed_covariances(solution)[1],
            new_ground_seconds=self._extend_map(problem, until) * seconds,
            in_dropout=until > self._unplaced_from or self.tracker.state is Tracking.LOST,
        )
        is_unaided = self.is_unaided
        unheld = self.degeneracy.axes[: None if is_unaided else 0]
        drift.add_degenerate(unheld, knot, solution.covariances.knots[1], seconds)
        if is_unaided and self.movers.is_disputed:
            drift.add_shift(self.movers.drift(curve.start, until))
        self._start.move(knot, seconds)
        drift.add_suspect(knot, self._start.turn, self.tracker.suspect_travel + self._start.travel)
        if self.in_prior_map:
            drift.reset()

    def finish(self) -> None:
        self.map.settle()

    def findings(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if self.map.voxels:
            found |= {"voxel_size_m": self.map.voxels.size} | super().findings()
        if self.degeneracy.seconds:
            found["blind_s"] = round(self.degeneracy.seconds, 1)
        return found

    def planes(self, world: Floats, slack: Floats, viewer: Floats = ANYWHERE) -> Floats:
        """Each point's plane (n, d) over its σ, or zeros."""
        return self.map.match(world, slack, viewer)

    def _buffer(self, times: Floats, scan: ThinnedScan) -> None:
        self.take(self, times, scan)

    @property
    def _unplaced_from(self) -> float:
        """The time from which the estimate coasts, unless another scan is placed."""
        pause = min(lidar.scans.longest_pause for lidar in self.lidars)
        return min(self.tracker.matched_until + pause, self.tracker.lost_since)

    @property
    def _is_placed(self) -> bool:
        return self.lead.condition in (Condition.TRACKING, Condition.WEAK)

    def _by_lidar(self, span: Timeline) -> Iterator[tuple[Lidar, Bools | None]]:
        """Each LiDAR that has any of these rows, and which. None stands for all."""
        if len(self.lidars) == 1:
            yield self, None
            return
        for lidar in self.lidars:
            if (rows := span["tracks"] == lidar.track).any():
                yield lidar, rows

    def _to_world(self, problem: Problem, span: Timeline) -> Floats:
        world = np.empty((len(span), 3))
        for lidar, rows in self._by_lidar(span):
            if rows is None:
                return lidar.to_world(problem, span.times, span["points"])
            world[rows] = lidar.to_world(problem, span.times[rows], span["points"][rows])
        return world

    def _hold_window(self, start: float, now: float) -> None:
        self.holds_from = start if self.movers.holds(now) else self.tracker.lost_since

    def _match_round(self, solution: Solution, span: Timeline, first_round: bool) -> bool:
        """Match the open points where the solution puts them. True once another round would change nothing."""
        assert self.map.voxels
        curve, tracker, voxel = solution.problem.curve, self.tracker, self.map.voxels.size
        world, new = self._to_world(solution.problem, span), np.isinf(span["slack"])
        is_new = first_round and bool(new.any())
        if is_new and not self._predict(solution, span, world, new, voxel):
            return True
        if not first_round:
            slack.tighten(span["slack"], world, span["matched_at"], self.degeneracy.observed)
        elif not is_new:
            span["slack"][:] = 0.0
        self._match(span, world, self._viewer(curve))
        is_bridged = self.has_imu and (tracker.prediction.is_sure or self.movers.is_disputed)
        if is_new and self._verifies_scans and is_bridged:
            scan = ScanMatch(span.where(new), world.compress(new, 0), curve, self.planes, voxel)
            covariance = solution.covariances.knots[curve.intervals(scan.rows.times[-1:])[0]]
            self.movers.examine(scan, covariance, self.degeneracy.observed[3:, 3:])
            if self.movers.axis is not None:
                self.movers.leave_out(self.points.matched(curve.start, scan.rows.times[0]))
        self._keep_observed(span, world, first_round)
        has_converged = slack.has_converged(span["slack"], span["planes"])
        if self.movers.is_disputed:  # what moves fits no map
            tracker.restart(curve, [])
            tracker.accept(span.times[-1])
            self._report(span.times[-1])
        if not len(rows := span.between(tracker.pending_since, np.inf)):
            return has_converged
        scan = ScanMatch(rows, world[-len(rows) :], curve, self.planes, voxel)
        return self._verify(scan, has_converged)

    def _predict(
        self, solution: Solution, span: Timeline, world: Floats, new: Bools, voxel: float
    ) -> bool:
        """Give new points their slack and, after a search, their places. False if they are lost."""
        curve, tracker, scan = solution.problem.curve, self.tracker, span.where(new)
        covariances = self.degeneracy.observed_covariances(solution)
        tracker.predict(scan, curve, covariances[curve.intervals(scan.times[-1:])[0]], voxel)
        if tracker.awaits_new_map:
            return False
        slack.predict(
            span["slack"], span.times, span["points"], curve.knot_times, covariances, voxel
        )
        if not self._verifies_scans:
            tracker.accept(scan.times[-1])
            return True
        tracker.open(scan)
        if (found := self._first_guess(scan, curve, voxel)) is not None:
            world[new], span["slack"][new] = found, voxel / 3
        return True

    def _first_guess(self, scan: Timeline, curve: Curve, voxel: float) -> Floats | None:
        return self.tracker.first_guess(scan, curve, voxel)

    def _viewer(self, curve: Curve) -> Floats:
        """From where the newest points were seen, if that is known well enough to tell a wall's two faces."""
        return curve.knots[-1, state.POSITION] if self.tracker.prediction.is_sure else ANYWHERE

    def _verify(self, scan: ScanMatch, has_converged: bool) -> bool:
        """Act on what the tracker makes of the newest scan. True once settled."""
        tracker, rows, lost_since = self.tracker, scan.rows, self.tracker.lost_since
        is_alone = self.is_unaided and not (self.has_imu or self.in_prior_map)
        tracker.judge(scan, has_converged, is_alone)
        if tracker.pending_since < np.inf:
            return False
        self._report(scan.end)
        if not tracker.awaits_new_map:
            self._undistortion.add(scan)
        if tracker.state is not Tracking.LOST:
            if lost_since < np.inf:
                self.points.discard(lost_since, rows.times[0])
            return has_converged
        rows["planes"][:] = 0.0
        if tracker.awaits_new_map:
            rows["slack"][:] = np.inf
        self.counts["rejected_scans"] += not tracker.awaits_new_map
        return True

    def _match(self, span: Timeline, world: Floats, viewer: Floats = ANYWHERE) -> None:
        span["planes"][:], span["matched_at"][:] = self.planes(world, span["slack"], viewer), world

    def _detect_degeneracy(self, span: Timeline) -> None:
        self.degeneracy.detect(span["planes"])

    def _keep_observed(self, span: Timeline, world: Floats, first_round: bool) -> None:
        self.movers.leave_out(span)
        if self.movers.is_disputed and self.movers.axis is not None:
            self.degeneracy.impose(self.movers.axis)
        elif first_round:
            self._detect_degeneracy(span)
        self.degeneracy.project_out(span["planes"], world)

    def _find_motion(
        self, problem: Problem, others: Sequence[Factor], since: float, until: float
    ) -> Problem:
        """Scans before the views that it starts from are dropped, and the body is taken to be slow meanwhile."""
        views, start = self.lead.scans.views(since, until), problem.curve.start
        if not views:
            return problem
        self.unmeasured_until = first = views[0][0]
        self.points.discard(since, first)
        constraints = self._motion_constraints(start, until)
        constraints += recovery.coasting(start, first, 0.0) if first - start >= STALE else []
        held, new_map = self.degeneracy.held_axis, self.map.make_voxels
        problem, self._first_traffic, holds_up = initialization.find_motion(
            problem, self.points, views, others, constraints, new_map, held
        )
        self._start.begin(holds_up, has_gyro=bool(others))
        return problem

    def _motion_constraints(self, start: float, end: float) -> list[Factor]:
        """What is known of the motion beside the scans."""
        return []

    def _report(self, now: float) -> None:
        for lidar in self.lidars:
            lidar.report(*self._status.of(lidar, now))

    def _start_new_map(self, problem: Problem) -> Problem:
        tracker, end = self.tracker, problem.curve.end
        self._status.note_new_map(self.lead.name, end, self.has_imu)
        self.counts["lost"] += 1
        find_motion = partial(self._find_motion, since=tracker.lost_since, until=end)
        problem = recovery.restarted(problem, tracker.prediction.turn_sigma, find_motion)
        tracker.accept(end)
        tracker.restart(problem.curve, [])
        self._mapper.last_position = None
        self._drift_model.keep_dropout()
        self.map.clear()
        LidarSensor.begin(self, problem, end)
        return problem

    def _account(self, problem: Problem, until: float) -> None:
        span = self.points.to_match.take_before(until).between(problem.curve.start, until)
        if not len(span):
            return
        planes, world = span["planes"], self._to_world(problem, span)
        for lidar, rows in self._by_lidar(span):
            lidar.account(*((planes, world) if rows is None else (planes[rows], world[rows])))
        if self.retired is not None and self._is_placed and planes.any():
            self.retired.append(Sighting.of(problem.curve, span.times, world, planes))

    def _extend_map(self, problem: Problem, until: float) -> float:
        """Returns the share of the points that lately fell on new ground."""
        old = self.points.to_map.take_before(until).between(problem.curve.start, until)
        if not len(old):
            return 0.0
        world, time, voxel = self._to_world(problem, old), middle_of(old), self.points.voxel_size
        self._start.see(world, voxel, bool(self.degeneracy))
        lead = self.lead
        origin = (pose_at(problem.curve, time) @ lead.track_T_lidar)[:3, 3].copy()
        novelty = self._mapper.insert(time, world, old["intensities"], voxel, origin)
        if self._is_placed:
            own = world[old["tracks"] == lead.track] if self.lidars[1:] else world
            self.map.note_returns(time, origin, own)
            self._note_rays(problem, old, world)
            self._mapper.forget_what_is_behind(origin, world)
        return novelty

    def _note_rays(self, problem: Problem, old: Timeline, world: Floats) -> None:
        for lidar, own in self._by_lidar(old):
            times, ends = (old.times, world) if own is None else (old.times[own], world[own])
            cuts = times.searchsorted(np.arange(times[0], times[-1], _FAN_SPAN)[1:])
            for first, last in pairwise(np.unique([0, *cuts, len(times)])):
                time = float(times[(first + last) // 2])
                pose = pose_at(problem.curves[lidar.track], time) @ lidar.track_T_lidar
                self.map.note_rays(time, pose[:3, 3].copy(), ends[first:last])
