"""The motion during the first scans, before there is a map to measure it against.

A scan that was taken in motion is bent, and so is any map made of it. The map and the motion are
therefore found together: first a steady motion that lays the second scan on the first, then scan by
scan, rebuilding the map from the newest estimate at every round.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, norms
from gptr_ros.factors.point_to_plane import BinnedPointToPlane
from gptr_ros.factors.pose import Pose
from gptr_ros.factors.stillness import Stillness
from gptr_ros.geometry import rigid
from gptr_ros.mapping.voxel_map import PlaneMap
from gptr_ros.sensors.lidar.degeneracy import GENTLE_ACCELERATION, Degeneracy
from gptr_ros.sensors.lidar.points import PointBuffer
from gptr_ros.sensors.lidar.pose_search import PoseSearch
from gptr_ros.sensors.lidar.scan_match import fit
from gptr_ros.sensors.lidar.start import first_shift
from gptr_ros.sensors.lidar.start.confirmation import AGREES, agreement
from gptr_ros.sensors.lidar.start.first_shift import Traffic
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import solve
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.bins import undistorted
from gptr_ros.trajectory.curve import Curve

_HOLDS_UP = 0.9  # the share of a map's own fit, above which the next view is taken to lie on it
_NEAR_TIE = 0.9  # of the best overlap; the choice of points alone moves it by a few per cent
_STEADY_STEP = 0.15  # seconds between views, up to which the quick guess reaches far enough
_FASTEST = 30.0, 3.0  # m/s and rad/s that the wide search reaches for
_COARSE = 3  # times the voxel size, for planes far behind the scene's median depth
_MAP_POINTS = 8000  # of each view
# Each round's slack, in voxels.
_FIRST_SLACKS = (1, 0.7, 0.4, 0.25, 0.12, 0.06, 0.03)
_LATER_SLACKS = (0.5, 0.2, 0.06)
_LAST_SLACKS = (0.1, 0.05, 0, 0, 0)


class FirstMotion(NamedTuple):
    problem: Problem
    traffic: Traffic | None = None
    """If most of the scene was passing by. Its axis is in the frame of the first pose."""
    holds_up: bool = True
    """False if the views disagree, and no traffic explains it."""


def find_motion(
    problem: Problem,
    points: PointBuffer,
    views: Sequence[tuple[float, float]],
    others: Sequence[Factor],
    constraints: Sequence[Factor],
    new_map: Callable[[float, float, int], PlaneMap],
    held_axis: Floats | None,
) -> FirstMotion:
    """From the points of these views, the factors of the sensors that started before, and the LiDAR's `constraints`."""
    if len(views) < 2:
        return FirstMotion(problem)
    edges = np.array([*(begin for begin, _ in views), views[-1][1] + 1e-6])
    chosen, dense = (rows.between(edges[0], edges[-1]) for rows in (points.to_match, points.to_map))
    dense = dense.every(len(dense) // (len(views) * _MAP_POINTS) + 1)
    if len(chosen.between(*edges[1:3])) < 10 or len(dense.between(*edges[:2])) < 10:
        return FirstMotion(problem)
    middles = np.mean(views, axis=1)
    start = _Start(
        chosen,
        dense,
        [*others, *constraints],
        points.voxel_size,
        points.noise,
        edges,
        middles,
        new_map,
    )
    start.degeneracy.held_axis = held_axis

    problem = solve(problem, start.others, tolerance=1.0).problem if others else problem
    velocity = start.first_velocity(problem.curve)
    found = start.search(problem, velocity, turning=not others)
    start.detect_degeneracy(found.curve)
    traffic = start.traffic(problem.curve, found.curve) if others else None
    if traffic:
        start.degeneracy.impose(traffic.axis)
        traffic = traffic._replace(axis=traffic.axis @ problem.first_pose[:3, :3])
    if start.degeneracy:
        # Before it was known, the planes' noise may have pushed the estimate along it.
        gentle = Stillness(grid(edges[0], edges[-1]), GENTLE_ACCELERATION)
        start = replace(start, others=[*start.others, gentle])
        velocity = start.degeneracy.observed[3:, 3:] @ velocity
        found = start.search(problem, velocity, turning=not others)
    if traffic or start.agreement(found) >= AGREES:
        return FirstMotion(found, traffic)
    again = replace(start, is_wide=True).search(problem, velocity, not others)
    if start.agreement(again) >= AGREES:
        return FirstMotion(again)
    return FirstMotion(max(found, again, key=start.overlap), holds_up=False)


@dataclass(frozen=True)
class _Start:
    chosen: Timeline
    dense: Timeline
    others: Sequence[Factor]
    size: float
    noise: float
    edges: Floats
    middles: Floats
    new_map: Callable[[float, float, int], PlaneMap]
    degeneracy: Degeneracy = field(default_factory=Degeneracy)
    is_wide: bool = False
    """Whether every view is searched for, however well a quick guess seems to fit."""

    def search(self, problem: Problem, velocity: Floats, turning: bool) -> Problem:
        """A quick guess first. Where it does not hold up, or the views lie far apart, a wide search joins it."""
        edges = self.edges

        def opened(guess: Curve) -> Problem:
            return self.refine(problem.restarted([guess]), edges[1], edges[2], _FIRST_SLACKS)

        rivals = [opened(self.steady_motion(problem.curve, velocity))]
        if not self._needs_no_search(rivals[0].curve, 1):
            searched = self._searched(problem.curve, 1, turning)
            rivals += [opened(searched), opened(self._searched(searched, 1, turning))]
            rivals = self._leading(rivals, 1)
        for view in range(2, len(self.middles)):
            extended = [self._extended(rival, view, turning) for rival in rivals]
            rivals = self._leading(extended, view)[:1]
        return self.refine(rivals[0], edges[-1], edges[-1], _LAST_SLACKS)

    def _leading(self, rivals: list[Problem], view: int) -> list[Problem]:
        """Those that this view cannot tell from the best, which comes first.

        A wrong motion can bend two scans alike, so a near tie is left for the third view to settle.
        """
        if len(rivals) == 1:
            return rivals
        overlaps = np.array([self.overlap(rival, view) for rival in rivals])
        order = np.argsort(-overlaps, kind="stable")
        return [rivals[i] for i in order if overlaps[i] >= _NEAR_TIE * overlaps.max()]

    def _extended(self, problem: Problem, view: int, turning: bool) -> Problem:
        """With one more view, predicted or else searched for."""
        span = self.edges[view], self.edges[view + 1]
        found = self.refine(problem, *span, _LATER_SLACKS)
        if self._needs_no_search(found.curve, view):
            return found
        searched = self._searched(problem.curve, view, turning)
        rival = self.refine(replace(problem, curves=(searched,)), *span, _LATER_SLACKS)
        return max(found, rival, key=partial(self.overlap, view=view))

    def detect_degeneracy(self, curve: Curve) -> None:
        """Only a surface that two views share says how far apart they are. Any view fits its own."""
        rows = self.chosen.between(self.edges[1], self.edges[-1])
        world = undistorted(curve, rows.times, rows["points"])
        first = self._map(curve, self.edges[1], 0.0)
        self.degeneracy.detect(first.match(world, np.zeros(len(world))))

    def agreement(self, problem: Problem) -> float:
        """The worst between the first view, taken alone, and those after it. The second must overlap it."""
        first, shares = self._map(problem.curve, self.edges[1], 0.0), []
        for span in itertools.pairwise(self.edges[1:]):
            if len(rows := self.chosen.between(*span)):
                shares.append(
                    agreement(first, undistorted(problem.curve, rows.times, rows["points"]))
                )
        return 0.0 if shares[0] is None else min(share for share in shares if share is not None)

    def _needs_no_search(self, curve: Curve, view: int) -> bool:
        if self.is_wide or self.middles[view] - self.middles[view - 1] > _STEADY_STEP:
            return False
        voxels = self._map(curve, self.edges[view], 0.0)
        own, new = (
            fit(undistorted(curve, rows.times, rows["points"]), voxels.match, self.size)
            if len(rows)
            else None
            for rows in (self.chosen.between(*self.edges[i : i + 2]) for i in (view - 1, view))
        )
        return own is not None and new is not None and new > _HOLDS_UP * own

    def _searched(self, curve: Curve, view: int, turning: bool) -> Curve:
        """With the steady motion added that takes a view to where a search lays it on those before."""
        rows = self.chosen.between(*self.edges[view : view + 2])
        step = self.middles[view] - self.middles[view - 1]
        if len(rows) < 10:
            return curve
        before, guess = map(state.pose_of, curve.poses(self.middles[view - 1 : view + 1]))
        points = rigid.apply(rigid.invert(guess), undistorted(curve, rows.times, rows["points"]))
        search = PoseSearch(points, self._map(curve, self.edges[view], 0.1).match, self.size)
        found = search.around(
            [guess, before],
            _FASTEST[1] * step * turning,
            min(_FASTEST[0] * step, 10 * self.size),
            self.degeneracy.held_axis is not None,
        ).pose
        spin = rigid.vector_from_rotation(found[:3, :3] @ guess[:3, :3].T) / step * turning
        velocity = self.degeneracy.observed[3:, 3:] @ (found[:3, 3] - guess[:3, 3]) / step
        elapsed = (curve.knot_times - self.middles[view - 1])[:, None]
        rows_moved, knots = (elapsed[:, 0] > 0) | (view == 1), curve.knots.copy()
        knots[:, state.ROTATION] = (
            rigid.rotation_from_vector(elapsed * spin) @ knots[:, state.ROTATION]
        )
        knots[:, state.POSITION] += elapsed * velocity
        knots[:, state.OMEGA] += spin @ knots[:, state.ROTATION]
        knots[:, state.VELOCITY] += velocity
        return curve.with_knots(np.where(rows_moved[:, None, None], knots, curve.knots))

    def steady_motion(self, curve: Curve, velocity: Floats) -> Curve:
        """With a velocity added, about the time between the first two views."""
        knots = curve.knots.copy()
        knots[:, state.POSITION] += np.outer(curve.knot_times - self.middles[:2].mean(), velocity)
        knots[:, state.VELOCITY] += velocity
        return curve.with_knots(knots)

    def overlap(self, problem: Problem, view: int = 1) -> float:
        """How closely a view lies on those before it."""
        rows = self.chosen.between(*self.edges[view : view + 2])
        voxels = self._map(problem.curve, self.edges[view], 0.1)
        world = undistorted(problem.curve, rows.times, rows["points"])
        return float(first_shift.closeness(voxels, world, 0.05 * self.size)[0].sum())

    def _map(self, curve: Curve, until: float, slack: float) -> PlaneMap:
        known = self.dense.between(-np.inf, until)
        voxels = self.new_map(self.size, self.noise + slack * self.size / 4, 4 * len(known) + 8)
        voxels.insert(undistorted(curve, known.times, known["points"]))
        return voxels

    def first_velocity(self, curve: Curve) -> Floats:
        second = self.dense.between(*self.edges[1:3])
        second = second.every(len(second) // 800 + 1)
        voxels = self._map(curve, self.edges[1], first_shift.SLACK)
        shift = first_shift.best_shift(voxels, undistorted(curve, second.times, second["points"]))
        return shift / (self.middles[1] - self.middles[0])

    def traffic(self, inertial: Curve, found: Curve) -> Traffic | None:
        """If what the scans have added to the IMU's motion is only that of things passing by."""
        added = (found.poses(self.middles) - inertial.poses(self.middles))[:, state.POSITION]
        shift, slack = added[-1] - added[0], first_shift.SLACK * self.size
        if np.linalg.norm(shift) < 3 * slack:
            return None
        coarse = replace(self, size=_COARSE * self.size)
        voxels, last = (
            coarse._map(inertial, self.edges[1], 0.1),
            self.dense.between(*self.edges[-2:]),
        )
        world, ranges = undistorted(inertial, last.times, last["points"]), norms(last["points"])
        return first_shift.traffic_in(voxels, world, ranges, shift, slack)

    def refine(
        self, problem: Problem, mapped_until: float, end: float, slacks: Sequence[float]
    ) -> Problem:
        """Match the points before `end` to a map of those before `mapped_until`, with ever less slack.

        While there is only the first view to match against, it has no factors, which would hold its
        bend in place; one pose anchors it. Its motion is then extrapolated from a view that copies
        its bend, and that feedback overshoots. So the map follows the estimate only half way.
        """
        opening, middle = mapped_until == self.edges[1], self.middles[:1]
        points = self.chosen.between(self.edges[int(opening)], end)
        anchors = [Pose(middle, problem.curve.poses(middle), np.full(6, 1e-4))] * bool(opening)
        mapped = problem.curve
        for done, slack in enumerate(slacks):
            curve = problem.curve
            halfway = state.retract(mapped.knots, state.difference(curve.knots, mapped.knots) / 2)
            mapped = curve.with_knots(halfway) if opening and done > 2 else curve
            world = undistorted(curve, points.times, points["points"])
            planes = self._map(mapped, mapped_until, slack).match(
                world, np.full(len(points), slack * self.size)
            )
            self.degeneracy.project_out(planes, world)
            factors = [
                *self.others,
                *anchors,
                BinnedPointToPlane(points.times, points["points"], planes),
            ]
            problem = solve(problem, factors, iterations=3, tolerance=20.0).problem
        return problem
