"""A further LiDAR's mount, found before its points may touch the estimate or the map.

Points that were mapped under a wrong mount would confirm it ever after. So the LiDAR first watches:
it lays its scans on the others' map where they overlap, and compares its own odometry with the
body's motion where they do not.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.sensors.lidar import mounts
from gptr_ros.sensors.lidar.mounts import MountEstimate, ScanAlignment
from gptr_ros.sensors.lidar.scan_match import Match
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.trajectory.curve import Curve

STEP = 6  # ticks of the grid over which two motions are compared
_SIGHT, _MOTION = 1.5, 20.0  # seconds of points, and of poses, that are kept
_POINTS = 1500
_PATIENCE = 3.0  # seconds of motion, after which a direction that is still unobservable is left so
_ROUGH = 0.2, 0.3  # σ of a given mount, in radians and metres
_RETRY = 0.3


class Odometry(Protocol):
    """The LiDAR on its own, on the estimator's clock."""

    def add(self, times: Floats, scan: Scan) -> None: ...

    def steps(self, times: Floats, apart: int) -> Floats:
        """As `mounts.steps` between its poses at these times, with NaN where it has lost track."""


class MountSearch:
    def __init__(self, given: Callable[[], Floats | None], odometry: Odometry) -> None:
        """`given` has the mount that settings or TF suggest, as soon as they do."""
        self.given, self.odometry = given, odometry
        self._unplaced, self._seen, self._path = Timeline(), Timeline(), Timeline()
        self._next_try, self.source = -np.inf, ""

    def add(self, times: Floats, points: Floats) -> None:
        self._unplaced.add(times, points=points)

    def rough_guess(self) -> MountEstimate | None:
        given, self.source = self.given(), "the given mount"
        return None if given is None else MountEstimate.about(given, *_ROUGH)

    def note(self, body: Curve, until: float) -> None:
        """The body's motion up to `until` is as good as final."""
        since = self._path.times[-1] + 1e-6 if len(self._path) else body.start
        ticks = grid(max(since, body.start), until)
        self._path.add(ticks, poses=body.poses(ticks))
        self._path.take_before(until - _MOTION)
        if len(new := self._unplaced.take_before(until).between(body.start, until)):
            self._seen.add(new.times, points=new["points"], poses=body.poses(new.times))
        self._seen.take_before(until - _SIGHT)

    def attempt(self, now: float, match: Match, urgent: bool) -> MountEstimate | None:
        """The mount, if it is known by now. When it is `urgent`, the best guess will do."""
        if (now < self._next_try and not urgent) or not len(self._seen):
            return None
        self._next_try, guess = now + _RETRY, self.rough_guess()
        if guess and (fitted := self._on_the_map(guess, match)) and not fitted.unobservable():
            return fitted
        if len(self._path) <= 2 * STEP:
            return guess if urgent else None
        body = mounts.steps(self._path["poses"], STEP)
        own = self.odometry.steps(self._path.times, STEP)
        tracked = np.flatnonzero(np.isfinite(own).all(axis=1))[:: STEP // 2]
        if len(tracked) > 2 and (moved := mounts.from_motions(body[tracked], own[tracked], guess)):
            guess, self.source = moved, self.source if guess else "the motions"
        if not guess or guess.sigmas[0] > 1.01 * _ROUGH[0]:
            return None
        # Odometry errs in ways that its σ does not know of, so the map gets room to overrule it.
        loose = np.linalg.inv(np.linalg.inv(guess.information) + np.diag(4 * mounts.KNOWN**2))
        fitted = self._on_the_map(guess._replace(information=loose), match)
        if fitted and not fitted.unobservable():
            return fitted
        moving = (
            np.count_nonzero(np.abs(body).max(axis=1) > 0.05) * np.ptp(self._path.times) / len(body)
        )
        return (fitted or guess) if urgent or moving > _PATIENCE else None

    def _on_the_map(self, guess: MountEstimate, match: Match) -> MountEstimate | None:
        seen = self._seen.every(len(self._seen) // _POINTS + 1)
        alignment = ScanAlignment(seen["points"], seen["poses"], match)
        turns = guess.sigmas[0] / 2 * np.vstack([np.zeros(6), np.eye(3, 6), -np.eye(3, 6)])
        fits = (alignment.fit(guess, mounts.nudged(guess.body_T_lidar, turn)) for turn in turns)
        score, best = max(
            ((alignment.closeness(fit.body_T_lidar, 0.02).sum(), fit) for fit in fits),
            key=lambda pair: pair[0],
        )
        mapped = alignment.closeness(best.body_T_lidar, 0.3).sum()
        return best if score > max(0.7 * mapped, 0.2 * len(seen), 100) else None
