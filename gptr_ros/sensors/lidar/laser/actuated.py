"""A 2D LiDAR on a joint. At any moment it sees one slice of the scene, and all of it only in half a turn."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.stillness import Stillness
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.mapping.voxel_map import ANYWHERE
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.laser.actuator import Actuator
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.streams.laser import JointPoses, Rays
from gptr_ros.sensors.lidar.thinning import ThinnedScan
from gptr_ros.sensors.measurements import Scan, Sweeps
from gptr_ros.sensors.timeline import TICK, Timeline, grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

# This much of the joint's travel stays in the window, so that slices at right angles hold each other.
_HELD = np.pi / 2
_GRAZING = 0.1  # the cosine between a ray and its plane's normal
# σ of ω, v, α and a. The bounds on the rates are wide, and only keep a lost estimate from running away.
_AT_REST, _GENTLE = (0.003, 0.003, np.inf, np.inf), (3.0, 3.0, 0.5, 0.5)
_LONGEST = 5.0  # seconds that half a turn is waited for


class ActuatedLidar(LidarSensor):
    _likely_cause = (
        "it may move too much in half a turn of its joint, or actuator.axis may be wrong"
    )
    _verifies_scans = False  # a slice is no view of the scene

    def __init__(
        self,
        name: str,
        settings: LidarSettings,
        local_map: LocalMap,
        actuator: Actuator,
        has_odometry: bool,
    ) -> None:
        """Without an odometry, the body is taken to stand still during the first half turn."""
        super().__init__(name, settings, local_map)
        self._travel: deque[tuple[float, float]] = deque(maxlen=200)
        self._lately, self._has_odometry = Timeline(), has_odometry
        self._actuator, self._first_view_ends = actuator, np.inf
        self._curve: Curve

    def prepare(self, measurements: Any) -> Any:
        is_raw = isinstance(measurements, Rays | JointPoses)
        return self._actuator(measurements) if is_raw else super().prepare(measurements)

    def add(self, times: Floats, measurements: Scan | ThinnedScan | Sweeps) -> None:
        assert isinstance(measurements, Sweeps)
        self._travel.append((times[-1], measurements.swept[-1]))
        if np.isfinite(self._time_at(np.pi)):
            self._first_view_ends = min(self._first_view_ends, times[-1])
            self._hold_window(times[0], times[-1])
        super().add(times, Scan(*measurements[:3]))

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        """The first slices do not overlap, so they cannot tell their own motion."""
        return problem

    def factors(self, start: float, end: float) -> list[Factor]:
        ticks = grid(start, end)
        first = (ticks < self._first_view_ends) & (not self._has_odometry)
        guesses = [Stillness(ticks[first], _AT_REST), Stillness(ticks[~first], _GENTLE)]
        return [*super().factors(start, end), *(g for g in guesses if len(g.times))]

    def begin(self, problem: Problem, end: float) -> None:
        """The map is made of what retires."""

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        """Part of a view would only confirm the guess that it was laid down by."""
        if solution.problem.curve.start < self._first_view_ends - 2 * TICK:
            return True
        self._curve = solution.problem.curve
        return super().associate(solution, end, first_round)

    def _hold_window(self, start: float, now: float) -> None:
        if np.isfinite(self._time_at(np.pi)):
            self.holds_from = max(self._time_at(_HELD), self._first_view_ends + TICK)

    def _match(self, span: Timeline, world: Floats, viewer: Floats = ANYWHERE) -> None:
        """One slice's points lie in a plane whatever they hit. Unlike a surface, that plane is seen edge on."""
        super()._match(span, world, viewer)
        rays = world - self._curve.poses(span.times)[:, state.POSITION]
        normals = span["planes"][:, :3]
        facing = np.einsum("ni,ni->n", rays, normals) ** 2
        span["planes"][facing < _GRAZING**2 * (rays**2).sum(axis=1) * (normals**2).sum(axis=1)] = (
            0.0
        )

    def _detect_degeneracy(self, span: Timeline) -> None:
        since = self._lately.times[-1] + 1e-6 if len(self._lately) else -np.inf
        fresh = span.between(since, np.inf)
        self._lately.add(fresh.times, planes=fresh["planes"])
        if len(self._lately.take_before(self._time_at(np.pi))):
            self.degeneracy.detect(self._lately["planes"])

    def _time_at(self, back: float) -> float:
        """When the joint was so many radians back."""
        times, swept = np.transpose(self._travel)
        found = float(np.interp(swept[-1] - back, swept, times, left=-np.inf))
        return max(found, times[-1] - _LONGEST) if np.ptp(times) > _LONGEST else found
