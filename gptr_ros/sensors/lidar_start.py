"""The motion during the first scans, before there is a map to measure it against.

A scan that was taken in motion is bent, and so is any map made of it. The map and the motion are
therefore found together: first a steady motion that lays the second scan on the first, then scan by
scan, rebuilding the map from the newest estimate at every round.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.point_to_plane import PointToPlane
from gptr_ros.factors.pose import Pose
from gptr_ros.geometry import rigid
from gptr_ros.mapping.grid import thin
from gptr_ros.mapping.voxel_map import VoxelMap
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import solve
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

_STRIDE = 0.1  # seconds of points that join at a time: one turn of most LiDARs
_MAP_POINTS = 8000  # of each stride


def find_motion(
    problem: Problem,
    chosen: Timeline,
    dense: Timeline,
    others: Sequence[Factor],
    size: float,
    noise: float,
) -> Problem:
    first, last = chosen.times[0], chosen.times[-1]
    strides = round((last - first) / _STRIDE)
    if strides < 2:
        return problem
    edges = np.linspace(first, last + 1e-6, strides + 1)
    start = _Start(
        chosen, _every(dense, len(dense) // (strides * _MAP_POINTS) + 1), others, size, noise, edges
    )

    problem = solve(problem, others, tolerance=1.0).problem if others else problem
    problem = problem.restarted([start.steady_motion(problem.curve, turning=not others)])
    for stride in range(2, strides + 1):
        problem = start.refine(
            problem,
            edges[stride - 1],
            edges[stride],
            (1.0, 0.5, 0.25, 0.12, 0.06, 0.03) if stride == 2 else (0.5, 0.2, 0.06),
        )
    return start.refine(problem, edges[-1], edges[-1], (0.1, 0.05, 0.0, 0.0, 0.0, 0.0))


def _every(points: Timeline, step: int) -> Timeline:
    """One point in `step`, picked so as not to beat with the order of the beams."""
    return points.where(np.arange(len(points)) * 0.6180339887 % 1 < 1 / step)


@dataclass(frozen=True)
class _Start:
    chosen: Timeline
    dense: Timeline
    others: Sequence[Factor]
    size: float
    noise: float
    edges: Floats

    def steady_motion(self, curve: Curve, turning: bool) -> Curve:
        """Add the velocity, and the turn rate if no gyro gave it, that lay two scans together."""
        pair = self.chosen.between(self.edges[0], self.edges[2])
        pair = _every(pair, len(pair) // 3000 + 1)
        elapsed = (curve.knot_times - self.edges[1])[:, None]

        def moving(rates: Floats) -> Curve:
            knots = curve.knots.copy()
            knots[:, state.POSITION] += elapsed * rates[3:]
            knots[:, state.VELOCITY] += rates[3:]
            if turning:
                knots[:, state.ROTATION], knots[:, state.OMEGA] = (
                    rigid.rotation_from_vector(elapsed * rates[:3]),
                    rates[:3],
                )
            return curve.with_knots(knots)

        def spread(rates: Floats) -> float:
            world = moving(rates).to_world(pair.times, pair["points"])
            return float(np.log(len(thin(world, 4 * self.size)) * len(thin(world, 2 * self.size))))

        def with_turn(velocity: Floats, spins: Sequence[float]) -> Floats:
            grid = [np.array([*omega, *velocity]) for omega in itertools.product(spins, repeat=3)]
            return _descend(spread, min(grid, key=spread), np.eye(6)[:3] * 0.75)

        # A fast turn and a fast drive each hide from the search for the other, so they are rivals.
        velocity = self._fast_velocity(moving(np.zeros(6)))
        if not turning:
            return moving(np.array([0, 0, 0, *velocity]))
        swung, driven = with_turn(np.zeros(3), (0, -1.5, 1.5, -3, 3)), with_turn(velocity, (0,))
        return moving(min(swung, driven, key=spread))

    def _fast_velocity(self, curve: Curve) -> Floats:
        """At road speed the second scan lies beyond the reach of matching: slide it over the first.

        Only upright planes vote. The ground fits at any speed, and its rings fit best at none.
        """
        first, second = (self.dense.between(*self.edges[i : i + 2]) for i in (0, 1))
        second, step = _every(second, len(second) // 1200 + 1), self.size / 2
        voxels = VoxelMap(self.size, self.noise + step / 8, 4 * len(first) + 8)
        voxels.insert(curve.to_world(first.times, first["points"]))
        world, slack = (
            curve.to_world(second.times, second["points"]),
            np.full(len(second), step / 2),
        )

        def votes(shift: Floats) -> float:
            planes = voxels.match(world + shift, slack)
            residuals = np.einsum("ni,ni->n", planes[:, :3], world + shift) + planes[:, 3]
            return float(np.hypot(planes[:, 0], planes[:, 1]) @ np.exp(-(residuals**2) / 2))

        shifts = [
            step * np.array([x, y, 0.0])
            for x in range(-8, 9)
            for y in range(-8, 9)
            if x * x + y * y <= 72
        ]
        best = max(shifts, key=votes)
        return best / (self.edges[1] - self.edges[0]) * (votes(best) > 1.1 * votes(np.zeros(3)))

    def refine(
        self, problem: Problem, mapped_until: float, end: float, slacks: Sequence[float]
    ) -> Problem:
        """Match the points before `end` to a map of those before `mapped_until`, with ever less slack."""
        known = self.dense.between(-np.inf, mapped_until)
        # The first stride is the map's anchor; matching it to itself would only hold its bend in place.
        points = self.chosen.between(self.edges[int(mapped_until < end)], end)
        middle = np.array([self.edges[:2].mean()])
        anchor = Pose(middle, problem.curve.poses(middle), np.full(6, 1e-4))
        for slack in slacks:
            curve, voxels = (
                problem.curve,
                VoxelMap(self.size, self.noise + slack * self.size / 4, 4 * len(known) + 8),
            )
            voxels.insert(curve.to_world(known.times, known["points"]))
            planes = voxels.match(
                curve.to_world(points.times, points["points"]),
                np.full(len(points), slack * self.size),
            )
            factors = [*self.others, PointToPlane(points.times, points["points"], planes)]
            problem = solve(
                problem,
                [*factors, anchor] if mapped_until < end else factors,
                iterations=3,
                tolerance=20.0,
            ).problem
        return problem


def _descend(cost: Callable[[Floats], float], point: Floats, steps: Floats) -> Floats:
    """Compass search, halving the steps three times."""
    lowest = cost(point)
    for _ in range(4):
        while True:
            value, best = min(
                ((cost(p), p) for p in point + np.vstack([steps, -steps])), key=lambda pair: pair[0]
            )
            if value >= lowest:
                break
            lowest, point = value, best
        steps = steps / 2
    return point
