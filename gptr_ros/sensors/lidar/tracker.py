"""See to it that each new scan is placed where it belongs, or not at all.

The window's prediction serves while it is good. A poor one, as after a gap or at a low scan rate, is
replaced by a search. A scan that fits worse than usual gets a wider search, and is rejected if none helps.
After a long dropout the search is around the prediction, and a doubtful result starts a new map.
"""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from gptr_ros.arrays import Floats, median
from gptr_ros.geometry import rigid
from gptr_ros.sensors.lidar import mounts
from gptr_ros.sensors.lidar.fit import JUDGED, Fit, FitMonitor, UndistortionMonitor, explained_share
from gptr_ros.sensors.lidar.pose_search import PoseSearch
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.trajectory import state
from gptr_ros.trajectory.bins import undistorted
from gptr_ros.trajectory.curve import Curve

_POOR_PREDICTION = 0.7  # voxels of σ at the scene's depth, from which matching may not get there
_SURE_PREDICTION = 0.1  # and below which another sensor knows the pose better than a search could
_AS_USUAL = 0.93  # of the best closeness lately, from which a guess needs no rival
_FADING = 0.98  # of that best, a scan
_STALE = 1.5  # seconds after which the last scans' rates predict nothing
_SLIPPED = 0.8  # of the last overlap; a wrong pose keeps about 0.65 of it, and a right one 0.95
_ANY_HEADING = 0.25  # radians of σ, from which 3σ is more than a search reaches
_MOST_ROUNDS = 4  # of matching, after which a scan is judged as it lies
_CLEARLY_BETTER = 1.1  # times as many points on the map


class Stage(Enum):
    MATCHING = auto()
    SEARCHED = auto()
    """The wide search has been tried."""
    ACCEPTED = auto()
    REJECTED = auto()
    LOST = auto()
    """It ends a long dropout, and too little of it lies on the map to place it."""


class ScanTracker:
    def __init__(self, match: mounts.Match) -> None:
        self._match, self.monitor = match, FitMonitor()
        self.undistortion = UndistortionMonitor()
        self.is_alone = False
        """Whether nothing but its overlap with the map can place a scan."""
        self.doubted_travel = 0.0
        """Beyond the usual speed, over scans that fitted worse than usual and that nothing else vouched for."""
        self.stage, self.fit, self.since = Stage.ACCEPTED, Fit.GOOD, np.inf
        """Of the scan that begins at `since`."""
        self._rounds, self.turn_sigma, self._shift, self.is_sure = 0, 0.0, 0.0, False
        self._path: deque[tuple[float, Floats]] = deque(maxlen=2)  # accepted scans' middles
        self._expected: Floats | None = None  # the predicted pose, if the scan ends a long dropout
        self._overlap = 0.0  # the share of the last good scan that met the map
        self._closeness = 0.0  # what searches have lately found
        self._speeds: deque[float] = deque(maxlen=29)

    @property
    def speed(self) -> float:
        """Over the last accepted scans."""
        return statistics.median(self._speeds) if self._speeds else np.inf

    @property
    def has_decided(self) -> bool:
        return self.stage not in (Stage.MATCHING, Stage.SEARCHED)

    def remember(self, curve: Curve, times: Sequence[float]) -> None:
        for time in times:
            self._note(time, _pose_at(curve, time))

    def _note(self, time: float, pose: Floats) -> None:
        if self._path:
            then, before = self._path[-1]
            if time <= then + 0.05:
                return
            self._speeds.append(math.dist(pose[:3, 3], before[:3, 3]) / (time - then))
        self._path.append((time, pose))

    def forget(self) -> None:
        self._path.clear()
        self._speeds.clear()
        self._closeness = self._overlap = 0.0
        self.stage, self.fit = Stage.ACCEPTED, Fit.GOOD

    def begin(
        self, scan: Timeline, curve: Curve, covariance: Floats, voxel: float
    ) -> Floats | None:
        """For a new scan, whose predicted pose has this covariance: its points in the world, if it took a search."""
        self.stage, self.since, self._rounds = Stage.MATCHING, float(scan.times[0]), 0
        self.turn_sigma, self._shift = np.sqrt(
            np.abs(covariance.diagonal()).reshape(2, 3).max(axis=1)
        )
        sigma = self._shift + self.turn_sigma * median(np.abs(scan["points"][::20]).max(axis=1))
        self.is_sure = sigma < _SURE_PREDICTION * voxel
        is_poor = sigma >= _POOR_PREDICTION * voxel
        if is_stale := bool(self._path and self.since > self._path[-1][0] + _STALE):
            self._path.clear()
        self._expected = _pose_at(curve, _middle(scan)) if is_stale and not self.is_sure else None
        if self._expected is not None and is_poor:
            return self._search_around(self._expected, scan, curve, voxel)
        if not is_poor or len(self._path) < 2:
            return None
        points, guesses = self._steady_guesses(scan)
        found = PoseSearch(points, self._match, voxel).best_of(
            guesses, _AS_USUAL * self._closeness or np.inf
        )
        self._closeness = max(found.closeness, _FADING * self._closeness)
        return rigid.apply(found.pose, points)

    def check(
        self, scan: Timeline, world: Floats, curve: Curve, voxel: float, has_converged: bool
    ) -> Floats | None:
        """After a round of matching. Returns better places for the points, if a search has found any."""
        self._rounds += 1
        if not (has_converged or self._rounds >= _MOST_ROUNDS):
            return None
        share = explained_share(world, self._match, voxel)
        overlap, pose = float(np.mean(scan["planes"][:, 3] != 0)), _pose_at(curve, _middle(scan))
        self.fit = self.monitor.judge(share, self.fit, self.is_alone and len(world) >= JUDGED)
        if self._is_look_alike(overlap):
            self.fit = Fit.BAD
        if self._expected is not None and not self._is_back(share, pose, voxel):
            self.stage, self.fit = Stage.LOST, Fit.GOOD  # the scan is not to blame
            return None
        can_search = self.stage is Stage.MATCHING and len(self._path) > 1 and not self.is_sure
        if self.fit is not Fit.GOOD and can_search:
            self.stage, self._rounds = Stage.SEARCHED, 0
            if (better := self._search_widely(scan, world, voxel)) is not None:
                return better
        self.stage = Stage.REJECTED if self.fit is Fit.BAD and not self.is_sure else Stage.ACCEPTED
        if self.fit is not Fit.BAD:
            self._overlap = overlap
            self.monitor.learn(share)
            self._note(_middle(scan), pose)
        if self.fit in (Fit.DOUBTFUL, Fit.POOR) and not self.is_sure and len(self._path) > 1:
            (before, first), (last, second) = self._path[-2], self._path[-1]
            step = float(np.linalg.norm(second[:3, 3] - first[:3, 3]))
            self.doubted_travel += abs(step - self.speed * (last - before))
        self.undistortion.add(scan["planes"], world, rigid.apply(pose, scan["points"]))
        return None

    def _is_look_alike(self, overlap: float) -> bool:
        """Any wall fits any other, so a wrong pose explains most of what it meets. But it meets less."""
        has_slipped, is_adrift = overlap < _SLIPPED * self._overlap, self.turn_sigma > _ANY_HEADING
        if is_adrift and (self.fit is Fit.POOR or (has_slipped and self._expected is not None)):
            return True
        return has_slipped and self.is_alone and self.fit is not Fit.GOOD

    def _is_back(self, share: float | None, pose: Floats, voxel: float) -> bool:
        """Whether the scan that ends a long dropout has found its place."""
        assert self._expected is not None
        is_near = math.dist(pose[:3, 3], self._expected[:3, 3]) < 4 * self._shift + voxel
        return is_near and share is not None and self.fit in (Fit.GOOD, Fit.DOUBTFUL)

    def _search_around(self, pose: Floats, scan: Timeline, curve: Curve, voxel: float) -> Floats:
        """Within 3σ of the predicted pose. The predicted curve undistorts the scan."""
        points = rigid.apply(rigid.invert(pose), undistorted(curve, scan.times, scan["points"]))
        search = PoseSearch(points, self._match, voxel)
        return rigid.apply(search.around([pose], 3 * self.turn_sigma, 3 * self._shift).pose, points)

    def _search_widely(self, scan: Timeline, world: Floats, voxel: float) -> Floats | None:
        points, guesses = self._steady_guesses(scan)
        search = PoseSearch(points, self._match, voxel)
        found = search.around(
            guesses, max(3 * self.turn_sigma, 0.3), max(3 * self._shift, 2 * voxel)
        )
        present = search.closeness_of(world)
        return (
            rigid.apply(found.pose, points) if found.closeness > _CLEARLY_BETTER * present else None
        )

    def _steady_guesses(self, scan: Timeline) -> tuple[Floats, list[Floats]]:
        """The points undistorted by the last step's rates, and their frame's pose if those hold, halve or cease."""
        (before, first), (last, second) = self._path[-2], self._path[-1]
        step = rigid.invert(first) @ second
        spin = rigid.vector_from_rotation(step[:3, :3]) / (last - before)
        velocity = step[:3, 3] / (last - before)
        offsets = (scan.times - _middle(scan))[:, None]
        points = (rigid.rotation_from_vector(offsets * spin) @ scan["points"][..., None])[
            ..., 0
        ] + offsets * velocity
        ahead = _middle(scan) - last
        moves = [
            rigid.transform(
                rigid.rotation_from_vector(turning * ahead * spin), going * ahead * velocity
            )
            for turning, going in ((1, 1), (0, 1), (0.5, 0.5), (0, 0))
        ]
        return points, [second @ move for move in moves]


def _middle(scan: Timeline) -> float:
    return float(scan.times[0] + scan.times[-1]) / 2


def _pose_at(curve: Curve, time: float) -> Floats:
    return state.pose_of(curve.poses(np.array([time]))[0])
