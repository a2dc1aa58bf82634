"""A LiDAR with a prior map.

The estimator stays in the frame that it started in, as for odometry. Finding the place fixes one
constant, world_T_solved, through which the prior map's planes are read. So the search may take its
time, on another thread too, and a map far from the origin costs no precision.
"""

import logging
import threading
from abc import abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import EstimationError, GptrError, InputError
from gptr_ros.geometry import rigid
from gptr_ros.mapping.grid import thin
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.mapping.localization import Localizer, Surfaces, Verdict
from gptr_ros.mapping.prior_map import PriorMap
from gptr_ros.mapping.voxel_map import ANYWHERE
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

log = logging.getLogger(__name__)

_MEMORY_BEFORE_FIX = 30.0  # seconds of points to search with
_NEGLIGIBLE_SHIFT, _NEGLIGIBLE_TURN = 0.03, 0.003  # metres and radians, within the matching's reach
_LONGEST_WAIT, _REACH = 16.0, 45.0  # seconds between searches, and metres


Hint = tuple[Floats, Floats]
"""A rough world_T_solved, and the solver's position that it was given for."""


class InPriorMap(LidarSensor):
    """When to search for the place, and what to make of the answer, whatever the kind of map."""

    _least_share = 0.2  # of the points on the prior map's planes, from which it holds the estimate
    _sure_share = 0.2  # and below which a better place is looked for
    _longest_wait_after_fix = 1.0  # seconds between such searches
    _memory_after_fix = 0.5  # seconds of points to search with

    def __init__(self, name: str, settings: LidarSettings, local_map: LocalMap, live: bool) -> None:
        """A `live` one searches without holding up the rest."""
        super().__init__(name, settings, local_map, in_prior_map=True)
        self.world_T_solved: Floats | None = None
        self.verdict: Verdict | None = None
        self._live = live
        self._seen, self._share = Timeline(), 0.0
        self._hint: Hint | None = None
        self._pending: Future[Verdict] | None = None
        self._error = ""  # of the last search
        self._tried_hint: Hint | None = None
        self._next_search, self._wait = -np.inf, 1.0

    @property
    def in_prior_map(self) -> bool:
        return self.world_T_solved is not None and self._share >= self._least_share

    def suggest(self, world_T_solved: Floats, position: Floats) -> None:
        self._hint, self._next_search = (world_T_solved, position), -np.inf

    def begin(self, problem: Problem, end: float) -> None:
        super().begin(problem, end)
        self._remember(problem, end)

    def revise(self, problem: Problem) -> Problem:
        problem = super().revise(problem)
        now = problem.curve.end
        is_unsure = self.world_T_solved is None or self._share < self._sure_share
        if (
            not self._pending
            and (is_unsure or self._hint)
            and now >= self._next_search
            and len(self._seen) > 100
        ):
            self._pending = self._begin_search(problem)
        if self._pending and self._pending.done():
            search, self._pending, self._next_search = self._pending, None, now + self._wait
            if error := search.exception():
                self._hint = self._hint or self._tried_hint
                self._wait = min(2 * self._wait, _LONGEST_WAIT)
                self._error = f"{type(error).__name__}: {error}"
                log.error("The search in the map failed, and will be tried again.", exc_info=error)
                return problem
            self._error = ""
            return self._act_on(search.result(), problem)
        return problem

    def retire(self, solution: Solution, until: float) -> None:
        self._remember(solution.problem, until)
        super().retire(solution, until)
        if self.world_T_solved is None:
            self.report(self.condition, self.explanation(), "not_placed")
        elif self._share < self._least_share and not self.concern:
            self.report(self.condition, "outside the map, so going by odometry", "outside_map")

    def explanation(self) -> str:
        """Why there is no fix."""
        if self._error:
            return f"the search in the map failed with {self._error}"
        if self.verdict is None:
            return "looking for the place in the map"
        if self.verdict.outcome == "ambiguous":
            return "several places in the map fit what has been seen"
        return f"the map does not fit the scans: at best {self.verdict.share:.0%} of them lie on it"

    def why_no_fix(self) -> GptrError:
        if self.verdict and self.verdict.outcome == "ambiguous":
            return EstimationError(f"No fix: {self.explanation()}. Give a rough --initial-pose.")
        return InputError(
            f"No fix: {self.explanation()}. Check that it is of this place, in metres, with z up."
        )

    def findings(self) -> dict[str, Any]:
        return super().findings() | {"localized": self.world_T_solved is not None}

    def planes(self, world: Floats, slack: Floats, viewer: Floats = ANYWHERE) -> Floats:
        """The prior map's plane where it has one, and else our own map's."""
        return self._planes_and_share(world, slack, viewer)[0]

    def _match(self, span: Timeline, world: Floats, viewer: Floats = ANYWHERE) -> None:
        span["planes"][:], self._share = self._planes_and_share(world, span["slack"], viewer)
        span["matched_at"][:] = world

    def _planes_and_share(
        self, world: Floats, slack: Floats, viewer: Floats
    ) -> tuple[Floats, float]:
        if self.world_T_solved is None:
            return super().planes(world, slack, viewer), 0.0
        in_map = (
            rigid.apply(self.world_T_solved, world),
            slack,
            rigid.apply(self.world_T_solved, viewer),
        )
        planes = self._prior_planes(*in_map) @ self.world_T_solved
        missing = planes[:, 3] == 0
        planes[missing] = super().planes(world[missing], slack[missing], viewer)
        return planes, int(np.count_nonzero(~missing)) / max(int(np.count_nonzero(planes[:, 3])), 1)

    def _remember(self, problem: Problem, until: float) -> None:
        span = self.points.to_match.between(problem.curve.start, until)
        if len(span) and len(span := span.where(span["planes"][:, 3] != 0)):
            normals = span["planes"][:, :3] / np.linalg.norm(
                span["planes"][:, :3], axis=1, keepdims=True
            )
            self._seen.add(
                span.times,
                points=problem.curve.to_world(span.times, span["points"]),
                normals=normals,
            )
        memory = _MEMORY_BEFORE_FIX if self.world_T_solved is None else self._memory_after_fix
        self._seen.take_before(until - memory)
        if len(self._seen) > 40_000:
            self._seen = self._seen.where(thin(self._seen["points"], self.points.voxel_size))

    def _begin_search(self, problem: Problem) -> Future[Verdict]:
        position = problem.curve.knots[-1, state.POSITION]
        # Far points are sparse, in the map too, and their normals are poor.
        distances = np.linalg.norm(self._seen["points"] - position, axis=1)
        even = self._seen.where(distances <= max(_REACH, float(np.quantile(distances, 0.3))))
        even = even.where(thin(even["points"], self.points.voxel_size))
        cloud = Surfaces(even["points"], even["normals"])
        self._tried_hint, self._hint = self._hint, None
        return self._run(self._search_for(cloud, position.copy(), self._tried_hint))

    @abstractmethod
    def _prior_planes(self, points: Floats, slack: Floats, viewer: Floats) -> Floats:
        """As `planes`, in the prior map and in its frame."""

    @abstractmethod
    def _search_for(
        self, cloud: Surfaces, position: Floats, hint: Hint | None
    ) -> Callable[[], Verdict]:
        """The search for a cloud's place, which another thread may run."""

    def _run(self, search: Callable[[], Verdict]) -> Future[Verdict]:
        future: Future[Verdict] = Future()

        def work() -> None:
            try:
                future.set_result(search())
            except Exception as error:
                future.set_exception(error)

        if self._live:
            threading.Thread(target=work, daemon=True).start()
        else:
            future.set_result(search())
        return future

    def _act_on(self, verdict: Verdict, problem: Problem) -> Problem:
        if verdict.outcome != "found":
            if self._tried_hint:
                log.warning(
                    "The map does not fit the scans near the given pose: %.0f%% of them lie on it.",
                    100 * verdict.share,
                )
            elif self.world_T_solved is None:
                is_news = not self.verdict or verdict.outcome != self.verdict.outcome
                self.verdict, self._wait = verdict, min(2 * self._wait, _LONGEST_WAIT)
                if is_news:
                    log.warning("No fix yet: %s. Waiting for more data.", self.explanation())
            else:
                self._wait = min(2 * self._wait, self._longest_wait_after_fix)
            return problem
        self.verdict, self._wait, self._share = verdict, 1.0, verdict.share
        if self.world_T_solved is None:
            log.info(
                "Found the place in the map: %.0f%% of the scans lie on it.", 100 * verdict.share
            )
            self.world_T_solved = verdict.map_T_cloud
            return problem
        return self._lock_on(rigid.invert(self.world_T_solved) @ verdict.map_T_cloud, problem)

    def _lock_on(self, correction: Floats, problem: Problem) -> Problem:
        """Move the estimate onto the map. Our own map was built under the drift, so it starts anew."""
        here = problem.curve.knots[-1, state.POSITION]
        distance = float(np.linalg.norm(rigid.apply(correction, here) - here))
        if (
            distance < _NEGLIGIBLE_SHIFT
            and np.linalg.norm(rigid.vector_from_rotation(correction[:3, :3])) < _NEGLIGIBLE_TURN
        ):
            return problem
        log.info("Locked on to the map again, %.2f m from where odometry had led.", distance)
        self.counts["relocations"] += 1
        self._seen = Timeline()
        self.map.clear()
        self.points.move_matches(correction)
        return problem.moved(correction)


class LocalizingLidar(InPriorMap):
    def __init__(
        self, name: str, settings: LidarSettings, local_map: LocalMap, prior: PriorMap, live: bool
    ) -> None:
        super().__init__(name, settings, local_map, live)
        self._prior, self._localizer = prior, Localizer(prior)

    @property
    def drift(self) -> Floats:
        """With the map's own rounding, which may lie along any axis until the place is found."""
        rounding = self._prior.rounding.max() * np.eye(3)
        if self.world_T_solved is not None:
            turn = self.world_T_solved[:3, :3]
            rounding = turn.T @ self._prior.rounding @ turn
        return super().drift + np.pad(rounding, (3, 0))

    def _prior_planes(self, points: Floats, slack: Floats, viewer: Floats) -> Floats:
        return self._prior.match(points, slack)

    def _search_for(
        self, cloud: Surfaces, position: Floats, hint: Hint | None
    ) -> Callable[[], Verdict]:
        localizer, known, imu = self._localizer, self.world_T_solved, self.platform.imu
        if hint:
            return lambda: localizer.near(cloud, *hint)
        if known is not None:
            return lambda: localizer.again(cloud, known)
        return lambda: localizer.anywhere(cloud, imu.level[2] if imu else None)
