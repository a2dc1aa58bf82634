"""Keep things that move from carrying the estimate along: lorries that pull away, a follower, a lift's cabin.

What moves fast misses its planes and does no harm. What starts slowly drags the estimate with it, scan by
scan. The IMU feels none of that, so it shows as a shift between the predicted and the matched scan. That
direction is then disputed, and left to the IMU until sharp surfaces that face it agree with the IMU again.

From the first suspicion on the window stops sliding, so that the drag can be taken back, and so that the
map stays as it was before anything moved.
"""

import math
import statistics
from collections import deque
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Bools, Floats, Floats1, Floats2, norms
from gptr_ros.factors.point_to_plane import LOSS_SCALE
from gptr_ros.geometry.small import cross, dot, get, put, scale, sub
from gptr_ros.kernels.compiled import kernel
from gptr_ros.sensors.lidar.degeneracy import ACROSS, FACING
from gptr_ros.sensors.lidar.matching import residuals_of
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_SUSPECTED, _DISPUTED = 2.5, 5.0  # σ of the last shifts' sum
_FADING = 0.7  # a shift's weight in that sum, against the next one's
_FEWEST_SHIFTS = 8  # that show how large they usually are on this rig
_SHARP = 1.7  # a plane's σ in range noises, above which it may be the smear of something that moved
_FEWEST_WITNESSES = 10  # points on sharp planes that face the disputed direction
_QUORUM = 0.2  # of those that faced it when the dispute began; fewer may be chance matches
_CONFIRMATIONS = 3  # scans in a row that must agree with the IMU
_IN_TRAFFIC = 20  # the same, where one vehicle after another may happen to fit
_LONGEST_SUSPICION, _LONGEST_HOLD = 0.6, 1.8  # seconds for which the window stops
_SHORTEST = 0.5  # seconds in which what has begun to move leaves its planes
_LONGEST = (
    3.0  # seconds after which a scene that is still there, and all against the IMU, is believed
)
_LONGEST_GONE = 30.0  # the same, where nothing that faces the direction is matched any more
_LONGEST_RIDE = 120.0  # the same, where all of that scene could be one moving thing
_ONE_THING = 4.0  # metres within which it could
_OPENED = 2.0  # times as deep a scene: the cabin has been left
_PLANE_AGE = 0.25  # seconds from the points of the youngest planes to the scan that meets them
_BIAS_TIME = 2.0  # seconds over which a dragged speed was learnt as an accelerometer's bias
_WARY = 10.0  # seconds after a dispute in which smeared planes stay out
_CONCEDED = np.repeat([0, 0.3, 0, 0.5, 0, 0], 3)  # σ of a state that a wrong IMU has carried


class Shift(NamedTuple):
    """Of a scan, from where it was predicted to where it fits."""

    vector: Floats
    covariance: Floats

    @classmethod
    def of(cls, planes: Floats, world: Floats) -> "Shift":
        """By reweighted least squares, with the scan free to turn."""
        sample, step = np.sort(world[:: len(world) // 100 + 1], axis=0), np.zeros(6)
        for _ in range(2):
            gram = _normal_equations(planes, world, sample[len(sample) // 2], step)
            covariance = np.linalg.inv(gram[:6, :6])
            step = -covariance @ gram[:6, 6]
        return cls(step[:3], covariance[:3, :3])


class Scene(Enum):
    STILL = auto()
    SUSPECT = auto()
    DISPUTED = auto()
    CONCEDED = auto()
    """The IMU was wrong. The estimate is yet to be loosened, so that the LiDAR can correct it."""


class MoverGuard:
    def __init__(self, range_noise: float) -> None:
        self._range_noise, self.scene = range_noise, Scene.STILL
        self._shifts: deque[float] = deque(maxlen=50)
        self._sums: deque[float] = deque(maxlen=50)  # a rig's own errors may last from scan to scan
        self._sum: Floats = np.zeros(3)
        self.axis: Floats | None = None
        """The direction that is disputed, or was lately."""
        self._since = self._settled_at = self._gives_up_at = -np.inf
        self._first_depth, self._reach = np.inf, 0.0
        self._agreements, self._quorum, self._drag = 0, 0.0, 0.0

    @property
    def disputed_axis(self) -> Floats | None:
        return self.axis if self.scene is Scene.DISPUTED else None

    def holds(self, now: float) -> bool:
        """Whether the window is to stop sliding."""
        longest = {Scene.SUSPECT: _LONGEST_SUSPICION, Scene.DISPUTED: _LONGEST_HOLD}
        return now - self._since < longest.get(self.scene, -np.inf)

    def begin_in_traffic(self, axis: Floats, reach: float, now: float) -> None:
        """The first scans have shown it. A quiet IMU's prior on the speed is all that there is to go by."""
        self.axis, self.scene, self._quorum = axis, Scene.DISPUTED, _FEWEST_WITNESSES
        self._settled_at, self._gives_up_at = now + _SHORTEST, now + _LONGEST_RIDE
        self._reach = reach
        self._shifts.append(0.0)

    def examine(self, scan: Timeline, world: Floats, covariance: Floats, observed: Floats) -> None:
        """A new scan, matched where the IMU has predicted it, with that state's covariance.

        `observed` projects on the directions that are not degenerate.
        """
        now = float(scan.times[-1])
        if self.scene is Scene.DISPUTED:
            self._hear_witnesses(scan, world, covariance, now)
            return
        if now > self._settled_at + _WARY:
            self.axis, self._reach = None, 0.0
        trusted = scan["planes"].copy()
        trusted[self._distrusted(scan)] = 0.0
        shift = Shift.of(trusted, world)
        self._shifts.append(math.hypot(*observed @ shift.vector))
        self._sum = observed @ (_FADING * self._sum + shift.vector)
        spread = shift.covariance + covariance[state.D_POSITION, state.D_POSITION]
        self._sums.append(math.hypot(*self._sum))
        spread = spread / (1 - _FADING**2) + statistics.median(self._sums) ** 2 * np.eye(3)
        if len(self._shifts) < _FEWEST_SHIFTS:
            return
        size = np.sqrt(self._sum @ np.linalg.solve(spread, self._sum))
        if self.scene is Scene.STILL:
            self._since = now
        self.scene = Scene.SUSPECT if size > _SUSPECTED else Scene.STILL
        if size > _DISPUTED:
            self._dispute(scan, spread, now)

    def leave_out(self, span: Timeline) -> None:
        if self.axis is not None and len(span):
            span["planes"][self._distrusted(span)] = 0.0

    def revise(self, problem: Problem) -> Problem:
        if self.scene is not Scene.CONCEDED:
            return problem
        self.scene = Scene.STILL
        return problem.loosened(_CONCEDED)

    def drift(self, start: float, end: float) -> Floats:
        """What a drag too slight to be noticed adds to the position's covariance between these times."""
        if self.axis is None or self.scene is not Scene.DISPUTED or not self._drag:
            return np.zeros((3, 3))
        seconds = np.maximum(np.array([start, end]) - self._since, 0.0)
        before, after = self._drag * (seconds + seconds**2 / (2 * _BIAS_TIME))
        return (after**2 - before**2) * np.outer(self.axis, self.axis)

    @property
    def _usual_shift(self) -> float:
        return statistics.median(self._shifts)

    def _dispute(self, scan: Timeline, spread: Floats, now: float) -> None:
        facing = _cosines(scan["planes"], self._sum / np.linalg.norm(self._sum)) > FACING
        if not facing.any():
            return
        normals = scan["planes"][facing, :3]
        axis = np.linalg.eigh(normals.T @ normals)[1][:, -1]
        is_one_thing = np.median(norms(scan["points"][facing])) < _ONE_THING
        if abs(axis[2]) > FACING and _depth(scan) > _ONE_THING:
            return  # only a cabin takes its floor along
        self.axis = axis
        self.scene, self._agreements, self._sum = Scene.DISPUTED, 0, np.zeros(3)
        self._settled_at, self._first_depth = now + _SHORTEST, _depth(scan)
        self._quorum = max(_FEWEST_WITNESSES, _QUORUM * int(facing.sum()))
        self._gives_up_at = now + (_LONGEST_RIDE if is_one_thing else _LONGEST)
        self._drag = float(np.sqrt(axis @ spread @ axis)) / _PLANE_AGE

    def _hear_witnesses(
        self, scan: Timeline, world: Floats, covariance: Floats, now: float
    ) -> None:
        assert self.axis is not None
        facing = _cosines(scan["planes"], self.axis) > FACING
        witnesses = facing & self._is_credible(scan)
        agrees = False
        if np.count_nonzero(witnesses) >= self._quorum and now > self._settled_at:
            planes = scan["planes"][witnesses]
            shifts = residuals_of(planes, world[witnesses]) / (planes[:, :3] @ self.axis)
            speed = self.axis @ covariance[state.D_VELOCITY, state.D_VELOCITY] @ self.axis
            speed += (self._drag * (1 + min(now - self._since, _LONGEST_RIDE) / _BIAS_TIME)) ** 2
            variance = speed * _PLANE_AGE**2 + self._usual_shift**2 + shifts.var() / len(shifts)
            agrees = np.median(shifts) ** 2 < min(4 * variance, self._range_noise**2)
        self._agreements = self._agreements + 1 if agrees else 0
        if _depth(scan) > _OPENED * self._first_depth:
            self._gives_up_at = min(self._gives_up_at, now + _LONGEST)
        if self._agreements >= (_IN_TRAFFIC if self._reach else _CONFIRMATIONS):
            self.scene, self._settled_at = Scene.STILL, float(scan.times[0])
        elif now > self._gives_up_at + _LONGEST_GONE * (facing.sum() < 2 * self._quorum):
            self.scene, self._settled_at = Scene.CONCEDED, now
            self._shifts.clear()

    def _distrusted(self, span: Timeline) -> Bools:
        if self.axis is None:
            return np.zeros(len(span), bool)
        across = _cosines(span["planes"], self.axis) > ACROSS
        if self.scene is Scene.DISPUTED:
            return across
        return across & (~self._is_credible(span) | (span.times < self._settled_at))

    def _is_credible(self, span: Timeline) -> Bools:
        """In passing traffic, each vehicle meets the planes of those before it. Only what is behind them counts."""
        widest = np.hypot(_SHARP * self._range_noise, span["slack"])
        return (norms(span["planes"][:, :3]) * widest > 1) & (norms(span["points"]) > self._reach)


def _cosines(planes: Floats, axis: Floats) -> Floats:
    return np.abs(planes[:, :3] @ axis) / (norms(planes[:, :3]) + 1e-12)


def _depth(scan: Timeline) -> float:
    return float(np.median(norms(scan["points"])))


@kernel
def _normal_equations(planes: Floats2, world: Floats2, pivot: Floats1, step: Floats1) -> Floats2:
    """[J r]ᵀ W [J r] of a shift and a turn, with a unit prior on each. The weights are those after the `step`."""
    rows, gram = np.empty((len(planes), 7)), np.empty((7, 7))
    for n in range(len(planes)):
        normal, point = get(planes, n, 0), get(world, n, 0)
        by_turn = cross(sub(point, (pivot[0], pivot[1], pivot[2])), normal)
        residual = dot(normal, point) + planes[n, 3]
        left = (
            residual
            + dot(normal, (step[0], step[1], step[2]))
            + dot(by_turn, (step[3], step[4], step[5]))
        )
        root = 1 / math.sqrt(1 + (left / LOSS_SCALE) ** 2)
        put(rows, n, 0, scale(root, normal))
        put(rows, n, 3, scale(root, by_turn))
        rows[n, 6] = root * residual
    np.dot(rows.T, rows, gram)
    for i in range(6):
        gram[i, i] += 1.0
    return gram
