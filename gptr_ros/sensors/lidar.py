"""The LiDAR's front end: match points to the map, and add them to it as they retire."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.point_to_plane import PointToPlane, shortened
from gptr_ros.factors.stillness import Stillness
from gptr_ros.geometry import rigid
from gptr_ros.mapping.blindness import UNGUIDED, Adrift, Blindness
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.sensors import lidar_start
from gptr_ros.sensors.lidar_recovery import NEW_START, Recovery
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.point_budget import MOST_MAP_POINTS, PointBudget
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.settings import LidarSettings
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

log = logging.getLogger(__name__)

_FAMILIAR = 0.1  # where fewer points than this fall on new ground, a third of them keep the map up
_DRIFT_GAIN = 10.0  # per second, set by Monte Carlo runs


class LidarSensor(Sensor):
    """The trajectory is this LiDAR's own, so the map never depends on an estimated mount."""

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
        self.range_offset = Parameter(
            f"{name}_range_offset", 0, settings.range_offset_sigma * in_prior_map, unit="m"
        )
        self.parameters = (self.range_offset,)
        self.partners: list[LidarSensor] = []
        """The further LiDARs that share its map."""
        self.nominals: list[tuple[float, Floats]] = [(-np.inf, np.eye(4))]
        """track_T_lidar, each from its time on."""
        self.blindness, self._adrift, self._blind_seconds = Blindness(), Adrift(), 0.0
        self._foothold: Floats | None = None  # where the window's first knot was last seen
        self._recovery = Recovery()
        self._dark_drift: Floats = np.zeros((6, 6))
        self.is_unaided = True
        """Whether nothing is to be expected that could hold a blind direction."""
        self._settings = settings
        self._chosen, self._dense = Timeline(), Timeline()
        self._budget = PointBudget(settings)
        self._novelty, self._open_from = 1.0, -np.inf

    @property
    def newest(self) -> float:
        return self._budget.newest

    @property
    def voxel_size(self) -> float:
        return self._budget.voxel_size

    @property
    def track_T_lidar(self) -> Floats:
        return self.nominals[-1][1] if self.nominals else np.eye(4)

    @property
    def in_prior_map(self) -> bool:
        """Whether a prior map holds the estimate at the moment."""
        return False

    def add(self, times: Floats, measurements: Scan) -> None:
        points, intensities = measurements.points, measurements.intensities
        if not np.array_equal(self.track_T_lidar, np.eye(4)):
            points = rigid.apply(self.track_T_lidar, points)
        self._budget.follow(times, points)
        self.counts["thinned_scans"] += self.effort < 1
        kept = self._budget.to_map(points, self.effort)
        times, points, intensities = times[kept], points[kept], intensities[kept]
        surplus = self.map.voxels and (
            self._novelty < _FAMILIAR or len(points) > 1.5 * MOST_MAP_POINTS
        )
        mapped = slice(None, None, 3 if surplus else 1)
        self._dense.add(times[mapped], points=points[mapped], intensities=intensities[mapped])

        chosen = self._budget.to_match(points, self.effort)
        count = len(chosen)
        self._chosen.add(
            times[chosen],
            points=points[chosen],
            planes=np.zeros((count, 4)),
            matched_at=np.zeros((count, 3)),
            slack=np.full(count, np.inf),
        )

    def factors(self, start: float, end: float) -> list[Factor]:
        span = self._chosen.between(start, end)
        matched = np.isfinite(span["slack"]) if len(span) else np.zeros(0, bool)
        coasting = [] if self.track or self.partners else self._recovery.factors(start, end)
        if not matched.any():
            return coasting
        rows = slice(
            len(matched) - matched[::-1].argmax()
        )  # the newest scan waits for a prediction
        matches = span.times[rows], span["points"][rows], span["planes"][rows]
        factor = PointToPlane(*matches, self.track, self.range_offset, self.track_T_lidar[:3, 3])
        return [
            factor,
            *coasting,
            *([Stillness(grid(start, end), UNGUIDED)] if self.blindness else []),
        ]

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        span = problem.curve.start, end
        chosen, dense = self._chosen.between(*span), self._dense.between(*span)
        if not len(chosen):
            return problem
        return lidar_start.find_motion(
            problem.with_fixed_heading(),
            chosen,
            dense,
            others,
            self.voxel_size,
            self._settings.range_noise,
        )

    def begin(self, problem: Problem, end: float) -> None:
        self._extend_map(problem, end)
        if self.map.voxels and len(span := self._chosen.between(problem.curve.start, end)):
            span["slack"][:] = 0.0
            self._match_seen(span, self._to_world(problem, span), judge=True)

    def revise(self, problem: Problem) -> Problem:
        if problem.curve.end > self._recovery.lost_since + NEW_START < self.newest:
            problem = self._start_anew(problem)
        if len(tether := self._adrift.tether()):
            problem = problem.told(tether)
        return problem.with_fixed_heading() if self.map.voxels else problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        """Each point's σ is widened by its slack: how far it may be from where it belongs.

        That is the prediction's uncertainty at first, and then a share of its last move.
        """
        curve = solution.problem.curve
        self._carry_map(curve.knots[0, state.POSITION])
        span = self._chosen.between(curve.start, end)
        if first_round and len(
            span
        ):  # older points that were matched with next to no slack stay as they are
            self._open_from = span.times[np.argmax(span["slack"] > self._settings.range_noise / 2)]
        if (
            self._recovery.is_lost
            or self.map.voxels is None
            or not len(span := span.between(self._open_from, end))
        ):
            return True
        world, slack = self._to_world(solution.problem, span), span["slack"]
        if (
            (fresh := np.isinf(slack)).any()
            and first_round
            and self._is_lost(solution, span.times[fresh.argmax()])
        ):
            return True
        seen = self.blindness.seen
        moved = _norms((world - span["matched_at"]) @ seen[3:, 3:])
        slack[:] = np.maximum(moved / 2, slack / 4) if not first_round else 0.0
        if fresh.any():
            variances = np.abs(np.diagonal(self._seen_spread(solution), axis1=1, axis2=2))
            turn, shift = (
                np.interp(span.times[fresh], curve.knot_times, variances[:, i : i + 3].max(axis=1))
                for i in (0, 3)
            )
            slack[fresh] = np.minimum(
                np.sqrt(shift + turn * _norms(span["points"][fresh]) ** 2),
                2 * self.map.voxels.size,
            )
        self._match_seen(span, world, judge=first_round)
        self._recovery.matched_until = span.times[-1]
        widened = slack * _norms(span["planes"][:, :3])  # the share of each σ that is slack
        return bool(
            np.count_nonzero(widened > 0.7) <= 0.15 * np.count_nonzero(span["planes"][:, 3])
        )

    def retire(self, solution: Solution, until: float) -> None:
        problem = solution.problem
        self._carry_map(problem.curve.knots[0, state.POSITION])
        self._foothold = problem.curve.poses(np.array([until]))[0, state.POSITION]
        for factor in LidarSensor.factors(self, problem.curve.start, until):
            if not isinstance(factor, PointToPlane):
                continue
            residuals = problem.residuals(factor)
            self.record("point to plane", matched := residuals[residuals != 0])
            badness = (
                2 * np.sqrt(matched @ matched / (len(matched) + 1))
                + 2 * (1 - len(matched) / len(residuals)) ** 2
            )
            self.misfit += 0.3 * (badness - self.misfit)
        old = self._chosen.take_before(until)
        used = int(np.count_nonzero(old["planes"][:, 3])) if len(old) else 0
        self.counts.update(used=used, unmatched=len(old) - used)
        if len(old):
            self.concern = f"few points of {self.name} match the map" * (used < 0.2 * len(old))

        if self.blindness:
            self.concern = f"{self.name} is blind {self.blindness.describe()}"
            if self._blind_seconds < 0.5 <= self._blind_seconds + until - problem.curve.start:
                log.warning(
                    "%s, %.1f s into the data. The covariance grows there unless another sensor holds it.",
                    self.concern,
                    until,
                )
            self._blind_seconds += until - problem.curve.start
        # New ground inherits the error of the pose that it was seen from.
        inherited = _DRIFT_GAIN * self._extend_map(problem, until) * (until - problem.curve.start)
        by_pose = np.linalg.inv(state.by_world_motion(problem.curve.knots[1:2])[0, :6])
        spread = sandwich(by_pose, self._seen_spread(solution)[1])
        # In the dark, the pose's error counts as drift too: a new map would pin the pose and hide it.
        is_dark = self._recovery.is_dark(until) and not (self.track or self.partners)
        self.drift = self.drift - self._dark_drift + (inherited + is_dark) * spread
        self._dark_drift = is_dark * spread
        if self.blindness and self.is_unaided:
            self.drift[3:, 3:] += self._adrift.follow(
                self.blindness.axes, solution.covariances.knots[1], until - problem.curve.start
            )
        else:
            self._adrift = Adrift()

    def findings(self) -> dict[str, Any]:
        return (
            {"voxel_size_m": self.map.voxels.size, "points_per_scan": round(self._budget.per_scan)}
            if self.map.voxels
            else {}
        ) | ({"blind_s": round(self._blind_seconds, 1)} if self._blind_seconds else {})

    def planes(self, world: Floats, slack: Floats) -> Floats:
        return self.map.match(world, slack)

    def _match(self, span: Timeline, world: Floats) -> None:
        span["planes"][:], span["matched_at"][:] = self.planes(world, span["slack"]), world

    def _match_seen(self, span: Timeline, world: Floats, judge: bool) -> None:
        self._match(span, world)
        if judge:
            self._judge(span)
        self.blindness.hide(span["planes"], world)

    def _judge(self, span: Timeline) -> None:
        self.blindness.judge(span["planes"])

    def _is_lost(self, solution: Solution, time: float) -> bool:
        if self._recovery.is_dark(time) and not (self.track or self.partners):
            knot = solution.problem.curve.intervals(np.array([time]))[0]
            self._recovery.judge(time, self._seen_spread(solution)[knot], self.voxel_size)
        if self._recovery.is_lost:
            self.holds_from, self.concern = time, f"{self.name} is lost, and is starting a new map"
            self.counts["lost"] += 1
            log.warning(
                "%s, %.1f s into the data. The covariance keeps what the gap has cost.",
                self.concern,
                time,
            )
        return self._recovery.is_lost

    def _start_anew(self, problem: Problem) -> Problem:
        span = self._recovery.lost_since, problem.curve.end
        points = self._chosen.between(*span), self._dense.between(*span)
        problem = self._recovery.restart(
            problem, *points, self.voxel_size, self._settings.range_noise
        )
        self.holds_from, self.concern, self._dark_drift, self._foothold = (
            np.inf,
            "",
            np.zeros((6, 6)),
            None,
        )
        self.map.clear()
        LidarSensor.begin(self, problem, problem.curve.end)
        return problem

    def _carry_map(self, position: Floats) -> None:
        """A correction along a blind direction takes the map with it. That direction is known only
        to a degree or so, and metres along it would otherwise lift the body off the map's floor.
        """
        if self.blindness and self._foothold is not None and not self.track:
            axes = self.blindness.axes
            self.map.origin = self.map.origin + axes.T @ axes @ (position - self._foothold)
        self._foothold = position

    def _seen_spread(self, solution: Solution) -> Floats:
        """Each knot's covariance of pose, without the blind directions."""
        pose = slice(18 * self.track, 18 * self.track + 6)
        spread = solution.covariances.knots[:, pose, pose]
        if not self.blindness:
            return spread
        seen, rotations = (
            np.tile(self.blindness.seen, (len(spread), 1, 1)),
            solution.linearized.curve.knots[:, :3],
        )
        seen[:, :3, :3] = np.swapaxes(rotations, 1, 2) @ seen[:, :3, :3] @ rotations
        return sandwich(seen, spread)

    def _corrected(self, problem: Problem, points: Floats) -> Floats:
        (offset,) = problem.value(self.range_offset)
        return shortened(points, self.track_T_lidar[:3, 3].copy(), offset) if offset else points

    def _to_world(self, problem: Problem, span: Timeline) -> Floats:
        return problem.curves[self.track].to_world(
            span.times, self._corrected(problem, span["points"])
        )

    def _move_world(self, new_T_old: Floats) -> None:
        """The estimate has been moved. Matches follow it; the map is built again from here."""
        self.map.clear()
        for chosen in (lidar._chosen for lidar in (self, *self.partners) if len(lidar._chosen)):
            chosen["planes"][:] = chosen["planes"] @ rigid.invert(new_T_old)
            chosen["matched_at"][:] = rigid.apply(new_T_old, chosen["matched_at"])

    def _extend_map(self, problem: Problem, until: float) -> float:
        """Returns the share of the points that fell on new ground."""
        old = self._dense.take_before(until).between(problem.curve.start, until)
        if not len(old):
            return 0.0
        world = self._to_world(problem, old)
        self._novelty = self.map.extend(
            world, old["intensities"], self.voxel_size, leads=not self.track
        )
        return self._novelty


def _norms(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("ni,ni->n", vectors, vectors))
