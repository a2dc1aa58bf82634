"""The LiDAR's front end: match points to the map, and add them to it as they leave the window."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Bools, Floats
from gptr_ros.factors.point_to_plane import BinnedPointToPlane, PointToPlane, shortened
from gptr_ros.factors.stillness import Stillness
from gptr_ros.geometry import rigid
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.lidar import initialization, matching
from gptr_ros.sensors.lidar.degeneracy import GENTLE_ACCELERATION, Degeneracy
from gptr_ros.sensors.lidar.drift import DriftModel
from gptr_ros.sensors.lidar.first_shift import Traffic
from gptr_ros.sensors.lidar.fit import sharpness
from gptr_ros.sensors.lidar.mapper import Mapper, Sighting
from gptr_ros.sensors.lidar.movers import MoverGuard
from gptr_ros.sensors.lidar.points import PointBuffer
from gptr_ros.sensors.lidar.recovery import Recovery, Tracking, unmeasured
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.start_doubt import StartDoubt
from gptr_ros.sensors.lidar.status import Status
from gptr_ros.sensors.lidar.thinning import ThinnedScan, Thinner
from gptr_ros.sensors.lidar.tracker import ScanTracker, Stage
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.bins import undistorted
from gptr_ros.trajectory.curve import Curve

_MISFIT_SMOOTHING = 0.3  # the newest update's share in the running misfit
_LONGEST_START = 10.0  # seconds that the first scans are waited for


class LidarSensor(Sensor):
    """The trajectory is this LiDAR's own, so the map never depends on an estimated mount."""

    measures = Measures.ODOMETRY | Measures.SCENE
    _likely_cause = "it may have moved too far between scans, or see too little that stands still"

    def __init__(
        self,
        name: str,
        settings: LidarSettings,
        local_map: LocalMap | None = None,
        in_prior_map: bool = False,
    ) -> None:
        """Only a map that was made by other means can show an offset in the ranges."""
        super().__init__(name)
        self.map = local_map or LocalMap(settings.range_noise, settings.map_voxels)
        offset_sigma = settings.range_offset_sigma if in_prior_map else 0.0
        self.range_offset = Parameter(f"{name}_range_offset", 0, offset_sigma, unit="m")
        self.parameters = (self.range_offset,)
        self.nominal_mounts: list[tuple[float, Floats]] = [(-np.inf, np.eye(4))]
        self.partners: list[LidarSensor] = []
        """The further LiDARs that share its map."""
        self.platform = Platform()
        self.closes_loops = settings.loop_closure
        self.track, self.misfit, self.effort = 0, 0.0, 1.0
        self.holds_from, self.unmeasured_until = np.inf, -np.inf
        self.drift: Floats = np.zeros((6, 6))
        self.sharpness = 0.0
        self.retired: list[Sighting] | None = None
        """What has left the window, if loop closure sets this to a list."""
        self._thin = Thinner(settings)
        self.points, self.degeneracy = PointBuffer(settings), Degeneracy()
        self._matcher, self._mapper = matching.Matcher(settings.range_noise), Mapper(self.map)
        self._tracker, self._recovery = ScanTracker(self.planes), Recovery(self.points.scans)
        self._drift_model, self._movers = DriftModel(), MoverGuard(settings.range_noise)
        self._first_traffic: Traffic | None = None
        self._start_doubt = StartDoubt(self.map.scratch_voxels)
        self._status = Status(name, self.degeneracy, self._start_doubt, self._likely_cause)
        self._rejected_until = -np.inf

    @property
    def track_T_lidar(self) -> Floats:
        return self.nominal_mounts[-1][1] if self.nominal_mounts else np.eye(4)

    @property
    def is_unaided(self) -> bool:
        """Whether no other kind of sensor could hold a degenerate direction."""
        others = (s for s in self.platform.sensors if s not in self.platform.all(LidarSensor))
        return not (
            self.track or any(s.measures & (Measures.ODOMETRY | Measures.POSITION) for s in others)
        )

    @property
    def has_imu(self) -> bool:
        """Whether there is one that could outvote what moves."""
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
        return self._tracker.undistortion.is_harmful

    @property
    def period(self) -> float:
        return self.points.scans.period

    @property
    def start_duration(self) -> float:
        scans = self.points.scans
        has_scans = self.locates and scans.first < np.inf
        return min(scans.enough_by(scans.first) - scans.first, _LONGEST_START) if has_scans else 0.0

    def prepare(self, measurements: Any) -> Any:
        is_raw = isinstance(measurements, Scan)
        return self._thin(measurements, self.effort) if is_raw else measurements

    def add(self, times: Floats, measurements: Scan | ThinnedScan) -> None:
        scan: ThinnedScan = self.prepare(measurements)
        if scan is measurements:
            self.counts["received"] += scan.left_out
        else:
            times = times.min() + (scan.times_ns - scan.times_ns[0]) / NS_PER_S
        if not np.array_equal(self.track_T_lidar, np.eye(4)):
            scan = scan._replace(points=rigid.apply(self.track_T_lidar, scan.points))
        self.counts["thinned_scans"] += self.effort < 1
        self.points.add(times, scan, self._mapper)

    def factors(self, start: float, end: float) -> list[Factor]:
        coasting = []
        if self._is_only_lidar:
            coasting = self._recovery.coasting_factors(start, end, self._tracker.speed)
        if not len(span := self.points.matched(start, end)):
            return coasting
        factors = [self._point_to_plane(span), *coasting]
        if self.degeneracy:
            factors.append(Stillness(grid(start, end), GENTLE_ACCELERATION))
        return factors

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        if not len(self.points.to_match.between(problem.curve.start, end)):
            return problem
        return self._find_motion(problem.with_fixed_heading(), problem.curve.start, others, end)

    def begin(self, problem: Problem, end: float) -> None:
        self._extend_map(problem, end)
        if traffic := self._first_traffic:
            axis = problem.first_pose[:3, :3] @ traffic.axis
            self._movers.begin_in_traffic(axis, traffic.reach, end)
        if self.map.voxels and len(span := self.points.to_match.between(problem.curve.start, end)):
            span["slack"][:] = 0.0
            self._match_observed(span, self._to_world(problem, span), first_round=True)
            self._tracker.remember(
                problem.curves[self.track],
                np.mean(self.points.scans.views(span.times[0], end), axis=1),
            )

    def revise(self, problem: Problem) -> Problem:
        if self._recovery.can_restart(min(problem.curve.end, self.points.scans.newest)):
            problem = self._start_new_map(problem)
        problem = self._movers.revise(self._drift_model.regularized(problem))
        return problem.with_fixed_heading() if self.map.voxels else problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        is_settled = self._associate(solution, end, first_round)
        self._hold_window(solution.problem.curve.start, end)
        return is_settled

    def _hold_window(self, start: float, now: float) -> None:
        self.holds_from = start if self._movers.holds(now) else self._recovery.unplaced_since

    def _associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        curve = solution.problem.curve
        self._follow_correction(curve)
        since = (
            curve.start
            if self._recovery.state(end) is not Tracking.REJECTING
            else self._rejected_until
        )
        span = self._matcher.open_points(self.points.to_match.between(since, end), first_round)
        if self._recovery.state(end) is Tracking.LOST or self.map.voxels is None or not len(span):
            return True
        world, new = self._to_world(solution.problem, span), np.isinf(span["slack"])
        self._matcher.tighten(span, world, self.degeneracy.observed[3:, 3:], first_round)
        if new.any() and not self._take_new(solution, span, world, new):
            return True
        self._match(span, world)
        is_predicted = self.has_imu and (self._tracker.is_sure or self._is_disputed)
        if new.any() and self._verifies_scans and is_predicted:
            self._look_for_movers(solution, span.where(new), world.compress(new, axis=0))
        self._keep_observed(span, world, first_round)
        return self._verify(solution.problem, span, world, self._matcher.has_converged(span))

    def retire(self, solution: Solution, until: float) -> None:
        problem, seconds = solution.problem, until - solution.problem.curve.start
        self._follow_correction(problem.curve)
        self._mapper.last_position = problem.curve.poses(np.array([until]))[0, state.POSITION]
        self._account(problem, until)
        self._judge(problem.curve.end)
        if self.degeneracy and not self._is_disputed:
            self._status.note_degeneracy(until, seconds)
        self._drift_model.add(
            problem.curve.knots[1],
            self.degeneracy.observed_covariances(solution, self.track)[1],
            new_ground_seconds=self._extend_map(problem, until) * seconds,
            in_dropout=self._in_dropout(until),
        )
        unheld = self.degeneracy.axes if self.is_unaided else np.zeros((0, 3))
        self._drift_model.add_degenerate(
            unheld, problem.curve.knots[1], solution.covariances.knots[1], seconds
        )
        self._drift_model.add_shift(self.is_unaided * self._movers.drift(until - seconds, until))
        self._start_doubt.move(problem.curve.knots[1], seconds)
        travel = self._tracker.doubted_travel + self._start_doubt.travel
        self._drift_model.doubt(problem.curve.knots[1], self._start_doubt.turn, travel)
        if self.in_prior_map:
            self._drift_model.reset()
        self.drift = self._drift_model.covariance

    def finish(self) -> None:
        self.map.settle()

    def findings(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if self.map.voxels:
            found |= {
                "voxel_size_m": self.map.voxels.size,
                "points_per_scan": round(self.points.per_scan),
            }
        if self.degeneracy.seconds:
            found["blind_s"] = round(self.degeneracy.seconds, 1)
        return found

    def planes(self, world: Floats, slack: Floats) -> Floats:
        """Each point's plane (n, d) over its σ, or zeros."""
        return self.map.match(world, slack)

    @property
    def _is_only_lidar(self) -> bool:
        return not (self.track or self.partners)

    @property
    def _verifies_scans(self) -> bool:
        return self._is_only_lidar

    @property
    def _is_disputed(self) -> bool:
        return self._movers.disputed_axis is not None

    @property
    def _is_placed(self) -> bool:
        return self.condition in (Condition.TRACKING, Condition.WEAK)

    def _in_dropout(self, time: float) -> bool:
        return self._is_only_lidar and self._recovery.state(time) is not Tracking.MATCHING

    def _point_to_plane(self, span: Timeline) -> PointToPlane:
        matches, origin = (span.times, span["points"], span["planes"]), self.track_T_lidar[:3, 3]
        return BinnedPointToPlane(*matches, self.track, self.range_offset, origin)

    def _match(self, span: Timeline, world: Floats) -> None:
        span["planes"][:], span["matched_at"][:] = self.planes(world, span["slack"]), world

    def _detect_degeneracy(self, span: Timeline) -> None:
        self.degeneracy.detect(span["planes"])

    def _match_observed(self, span: Timeline, world: Floats, first_round: bool) -> None:
        self._match(span, world)
        self._keep_observed(span, world, first_round)

    def _look_for_movers(self, solution: Solution, scan: Timeline, world: Floats) -> None:
        knot = solution.problem.curve.intervals(scan.times[-1:])[0]
        covariance = solution.covariances.knots[knot, :18, :18]
        self._movers.examine(scan, world, covariance, self.degeneracy.observed[3:, 3:])
        self._movers.leave_out(self.points.matched(solution.problem.curve.start, scan.times[0]))

    def _keep_observed(self, span: Timeline, world: Floats, first_round: bool) -> None:
        self._movers.leave_out(span)
        if (axis := self._movers.disputed_axis) is not None:
            self.degeneracy.impose(axis)
        elif first_round:
            self._detect_degeneracy(span)
        self.degeneracy.project_out(span["planes"], world)

    def _follow_correction(self, curve: Curve) -> None:
        if not self.track:
            self._mapper.follow_correction(curve.knots[0, state.POSITION], self.degeneracy.axes)

    def _take_new(self, solution: Solution, span: Timeline, world: Floats, new: Bools) -> bool:
        """Give new points their slack and, after a search, their places. False if the LiDAR is lost."""
        assert self.map.voxels
        curve, voxel, times = solution.problem.curve, self.map.voxels.size, span.times[new]
        covariances = self.degeneracy.observed_covariances(solution, self.track)
        first, last = covariances[curve.intervals(times[[0, -1]])]
        if self._in_dropout(times[0]):
            self._recovery.resume(times[0], first, self.points.voxel_size)
        if self._recovery.state(times[0]) is Tracking.LOST:
            span["slack"][new] = np.inf
            return False
        self._tracker.is_alone = self.is_unaided and not (self.has_imu or self.in_prior_map)
        self._matcher.widen(span, new, curve.knot_times, covariances, voxel)
        if not self._verifies_scans:
            self._recovery.accept(times[-1])
        elif (found := self._tracker.begin(span.where(new), curve, last, voxel)) is not None:
            world[new], span["slack"][new] = found, voxel / 3
        return True

    def _verify(self, problem: Problem, span: Timeline, world: Floats, has_converged: bool) -> bool:
        """Accept or reject the newest scan, or match it anew where a search has put it. True once settled."""
        assert self.map.voxels
        tracker, voxel = self._tracker, self.map.voxels.size
        if self._is_disputed:  # what moves fits no map
            tracker.forget()
            self._recovery.accept(span.times[-1])
            self._judge(span.times[-1])
        if tracker.has_decided or not len(scan := span.between(tracker.since, np.inf)):
            return has_converged
        if (
            found := tracker.check(scan, world[-len(scan) :], problem.curve, voxel, has_converged)
        ) is not None:
            scan["slack"][:] = voxel / 3
            self._match_observed(scan, found, first_round=False)
            return False
        if tracker.stage is Stage.REJECTED:
            scan["planes"][:], self._rejected_until = 0.0, scan.times[-1] + 1e-6
            self._recovery.reject(tracker.since, tracker.turn_sigma)
            self.counts["rejected_scans"] += 1
        elif tracker.stage is Stage.LOST:
            scan["planes"][:], scan["slack"][:] = 0.0, np.inf
            self._recovery.lose(tracker.since)
        elif tracker.stage is Stage.ACCEPTED:
            if self._recovery.unplaced_since < np.inf:
                self.points.discard(self._recovery.unplaced_since, tracker.since)
            self._recovery.accept(scan.times[-1])
        self._judge(scan.times[-1])
        return has_converged or tracker.stage in (Stage.REJECTED, Stage.LOST)

    def _find_motion(
        self, problem: Problem, since: float, others: Sequence[Factor], until: float
    ) -> Problem:
        """Scans before the views that it starts from are dropped, and the body is taken to be slow meanwhile."""
        views, start = self.points.scans.views(since, until), problem.curve.start
        self.points.discard(since, views[0][0])
        self.unmeasured_until = views[0][0]
        constraints = [*self._motion_constraints(start, until), *unmeasured(start, views[0][0])]
        held, new_map = self.degeneracy.held_axis, self.map.make_voxels
        problem, self._first_traffic, holds_up = initialization.find_motion(
            problem, self.points, views, others, constraints, new_map, held
        )
        self._start_doubt.begin(holds_up, has_gyro=bool(others))
        return problem

    def _motion_constraints(self, start: float, end: float) -> list[Factor]:
        """What is known of the motion beside the scans."""
        return []

    def _judge(self, now: float) -> None:
        tracking = self._recovery.state(now) if self._is_only_lidar else Tracking.MATCHING
        self.report(*self._status.judge(now, tracking, self._tracker.fit, self._is_disputed))

    def _start_new_map(self, problem: Problem) -> Problem:
        """After rejected scans, nothing but a guess joins the new map to the old."""
        since, end = self._recovery.unplaced_since, problem.curve.end
        was_rejected = self._recovery.state(end) is Tracking.REJECTING
        self._status.note_new_map(since, end, was_rejected, self.has_imu)
        self.counts["lost"] += 1
        problem = self._recovery.restart(problem, partial(self._find_motion, until=end))
        self._mapper.last_position = None
        self._drift_model.keep_dropout()
        self.map.clear()
        self._tracker.forget()
        LidarSensor.begin(self, problem, end)
        return problem

    def _account(self, problem: Problem, until: float) -> None:
        """Count the points that leave, and note how well they fitted."""
        span, used = self.points.matched(problem.curve.start, until), 0
        if len(span):
            planes, world = span["planes"], self._to_world(problem, span)
            residuals, (rows,) = matching.residuals_of(planes, world), planes[:, 3].nonzero()
            self.record("point to plane", residuals[rows])
            self.sharpness, used = sharpness(planes, residuals), len(rows)
            self.misfit += _MISFIT_SMOOTHING * (matching.misfit(residuals) - self.misfit)
            if used and self.retired is not None and self._is_placed:
                self.retired.append(Sighting.of(problem.curve, span.times, world, planes))
        if count := len(self.points.to_match.take_before(until)):
            self._status.note_matches(used, count)
        self.counts.update(used=used, unmatched=count - used)

    def _corrected(self, problem: Problem, points: Floats) -> Floats:
        (offset,) = problem.value(self.range_offset)
        return shortened(points, self.track_T_lidar[:3, 3].copy(), offset) if offset else points

    def _to_world(self, problem: Problem, span: Timeline) -> Floats:
        points = self._corrected(problem, span["points"])
        return undistorted(problem.curves[self.track], span.times, points)

    def _extend_map(self, problem: Problem, until: float) -> float:
        """Returns the share of the points that lately fell on new ground."""
        old = self.points.to_map.take_before(until).between(problem.curve.start, until)
        if not len(old):
            return 0.0
        world = self._to_world(problem, old)
        self._start_doubt.see(world, self.points.voxel_size, bool(self.degeneracy))
        time = float(old.times[0] + old.times[-1]) / 2
        novelty = self._mapper.insert(
            time, world, old["intensities"], self.points.voxel_size, leads=not self.track
        )
        if not self.track and self._is_placed:
            pose = state.pose_of(problem.curve.poses(np.array([time]))[0]) @ self.track_T_lidar
            self.map.note_returns(time, pose[:3, 3], world)
            if not self.partners:
                self._mapper.forget_what_is_behind(pose[:3, 3], world)
        return novelty
