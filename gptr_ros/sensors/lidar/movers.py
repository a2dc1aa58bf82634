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

import numpy as np

from gptr_ros.arrays import Bools, Floats, norms
from gptr_ros.sensors.lidar.degeneracy import ACROSS
from gptr_ros.sensors.lidar.scan_match import FACING, ScanMatch, residuals_of
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_SUSPECTED, _DISPUTED = 2.5, 5.0  # σ of the last shifts' sum
_FADING = 0.7  # a shift's weight in that sum, against the next one's
_FEWEST_SHIFTS = 8  # that show how large they usually are on this rig
_SHARP = 1.7  # a plane's σ in range noises, above which it may be the smear of something that moved
_LEAST_SUPPORT = 10  # points on sharp planes that face the disputed direction
_SUPPORT_SHARE = 0.2  # of those that faced it when the dispute began; fewer may be chance matches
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
_IMU_ERROR = np.repeat([0, 0.3, 0, 0.5, 0, 0], 3)  # σ of a state that a wrong IMU has carried


class MoverGuard:
    def __init__(self, range_noise: float) -> None:
        self._range_noise = range_noise
        self.is_suspect = self.is_disputed = False
        self._is_imu_overruled = False
        self._shifts: deque[float] = deque(maxlen=50)
        self._sums: deque[float] = deque(maxlen=50)  # a rig's own errors may last from scan to scan
        self._sum: Floats = np.zeros(3)
        self._of_sum: Floats = np.zeros((3, 3))  # its covariance
        self.axis: Floats | None = None
        """The direction that is disputed, or was lately."""
        self._since = self._settled_at = self._gives_up_at = -np.inf
        self._first_depth, self._reach = np.inf, 0.0
        self._agreements, self._least_support, self._drag = 0, 0.0, 0.0

    def holds(self, now: float) -> bool:
        """Whether the window is to stop sliding."""
        longest = _LONGEST_HOLD if self.is_disputed else self.is_suspect * _LONGEST_SUSPICION
        return now - self._since < longest

    def begin_in_traffic(self, axis: Floats, reach: float, now: float) -> None:
        """The first scans have shown it. A quiet IMU's prior on the speed is all that there is to go by."""
        self.axis, self.is_disputed, self._least_support = axis, True, _LEAST_SUPPORT
        self._settled_at, self._gives_up_at = now + _SHORTEST, now + _LONGEST_RIDE
        self._reach = reach
        self._shifts.append(0.0)

    def examine(self, match: ScanMatch, covariance: Floats, observed: Floats) -> None:
        """A new scan, matched where the IMU has predicted it, with that state's covariance.

        `observed` projects on the directions that are not degenerate.
        """
        scan, now = match.rows, match.end
        if self.is_disputed:
            self._test_against_imu(scan, match.world, covariance, now)
            return
        if now > self._settled_at + _WARY:
            self.axis, self._reach = None, 0.0
        self.leave_out(trusted := scan.with_columns(planes=scan["planes"].copy()))
        shift, spread = match.shift(trusted["planes"])
        self._shifts.append(math.hypot(*observed @ shift))
        self._sum = observed @ (_FADING * self._sum + shift)
        spread = spread + covariance[state.D_POSITION, state.D_POSITION]
        self._of_sum = _FADING**2 * self._of_sum + spread
        self._sums.append(math.hypot(*self._sum))
        spread = self._of_sum + statistics.median(self._sums) ** 2 * np.eye(3)
        if len(self._shifts) < _FEWEST_SHIFTS:
            return
        size = np.sqrt(self._sum @ np.linalg.solve(spread, self._sum))
        if not self.is_suspect:
            self._since = now
        self.is_suspect = bool(size > _SUSPECTED)
        if size > _DISPUTED:
            self._dispute(scan, spread, now)

    def leave_out(self, span: Timeline) -> None:
        if self.axis is not None and len(span):
            span["planes"][self._distrusted(span)] = 0.0

    def revise(self, problem: Problem) -> Problem:
        if not self._is_imu_overruled:
            return problem
        self._is_imu_overruled = False
        return problem.loosened(_IMU_ERROR)

    def drift(self, start: float, end: float) -> Floats:
        """What a drag too slight to be noticed adds to the position's covariance between these times."""
        if self.axis is None or not self._drag:
            return np.zeros((3, 3))
        seconds = np.maximum(np.array([start, end]) - self._since, 0.0)
        before, after = self._drag * (seconds + seconds**2 / (2 * _BIAS_TIME))
        return (after**2 - before**2) * np.outer(self.axis, self.axis)

    @property
    def _usual_shift(self) -> float:
        return statistics.median(self._shifts)

    def _dispute(self, scan: Timeline, spread: Floats, now: float) -> None:
        facing = _cosines(scan["planes"], self._sum / np.linalg.norm(self._sum)) > FACING
        if 2 * np.count_nonzero(facing & self._is_credible(scan)) <= np.count_nonzero(facing):
            self._sum = np.zeros(3)
            return  # blurred planes pull by themselves
        normals = scan["planes"][facing, :3]
        axis = np.linalg.eigh(normals.T @ normals)[1][:, -1]
        is_one_thing = np.median(norms(scan["points"][facing])) < _ONE_THING
        if abs(axis[2]) > FACING and _depth(scan) > _ONE_THING:
            return  # only a cabin takes its floor along
        self.axis = axis
        self.is_suspect, self.is_disputed = False, True
        self._agreements, self._sum = 0, np.zeros(3)
        self._settled_at, self._first_depth = now + _SHORTEST, _depth(scan)
        self._least_support = max(_LEAST_SUPPORT, _SUPPORT_SHARE * int(facing.sum()))
        self._gives_up_at = now + (_LONGEST_RIDE if is_one_thing else _LONGEST)
        self._drag = float(np.sqrt(axis @ spread @ axis)) / _PLANE_AGE

    def _test_against_imu(
        self, scan: Timeline, world: Floats, covariance: Floats, now: float
    ) -> None:
        assert self.axis is not None
        facing = _cosines(scan["planes"], self.axis) > FACING
        support = facing & self._is_credible(scan)
        agrees = False
        if np.count_nonzero(support) >= self._least_support and now > self._settled_at:
            planes = scan["planes"][support]
            shifts = residuals_of(planes, world[support]) / (planes[:, :3] @ self.axis)
            speed = self.axis @ covariance[state.D_VELOCITY, state.D_VELOCITY] @ self.axis
            speed += (self._drag * (1 + min(now - self._since, _LONGEST_RIDE) / _BIAS_TIME)) ** 2
            variance = speed * _PLANE_AGE**2 + self._usual_shift**2 + shifts.var() / len(shifts)
            agrees = np.median(shifts) ** 2 < min(4 * variance, self._range_noise**2)
        self._agreements = self._agreements + 1 if agrees else 0
        if _depth(scan) > _OPENED * self._first_depth:
            self._gives_up_at = min(self._gives_up_at, now + _LONGEST)
        if self._agreements >= (_IN_TRAFFIC if self._reach else _CONFIRMATIONS):
            self.is_disputed, self._settled_at = False, float(scan.times[0])
        elif now > self._gives_up_at + _LONGEST_GONE * (facing.sum() < 2 * self._least_support):
            self.is_disputed, self._is_imu_overruled, self._settled_at = False, True, now
            self._shifts.clear()

    def _distrusted(self, span: Timeline) -> Bools:
        assert self.axis is not None
        across = _cosines(span["planes"], self.axis) > ACROSS
        if self.is_disputed:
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
