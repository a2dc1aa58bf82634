"""See to it that each new scan is placed where it belongs, or not at all.

The window's prediction serves while it is good. A poor one, as after a gap or at a low scan rate, is
replaced by a search. A scan that then fits much worse than usual is rejected.
Foliage and sparse scans fit worse than rooms, so a scan's *quality* is its fit over that LiDAR's usual one.
"""

import math
import statistics
from collections import deque
from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, median
from gptr_ros.geometry import rigid
from gptr_ros.sensors.lidar.pose_search import PoseSearch
from gptr_ros.sensors.lidar.scan_match import JUDGED, Match, ScanMatch, middle_of, pose_at
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.trajectory.bins import undistorted
from gptr_ros.trajectory.curve import Curve

# Qualities. Below each: the pose is suspect; much may be moving; the pose is wrong.
GOOD, POOR, BAD = 0.93, 0.87, 0.7
_LEAST_FIT = 0.35  # no scene is so rough that fewer of its points lie on the map
_RISE, _FALL = 0.1, 0.01  # of the usual fit, a scan; a creeping failure must not become usual
_LOOK_ALIKE = 0.8  # of the last overlap; a wrong pose keeps about 0.65 of it, and a right one 0.95
# Voxels of the prediction's σ at the scene's depth: better than a search; beyond matching's reach.
_SURE, _UNSURE = 0.1, 0.7
_ANY_HEADING = 0.25  # radians of σ, from which 3σ is more than a search reaches
_LOST_TURN, _LOST_SHIFT = 0.35, 1.0  # σ in radians and metres, past which a match would be luck
STALE = 1.5  # seconds after which the last scans' rates predict nothing
_MOST_ROUNDS = 4  # of matching, after which a scan is judged as it lies


class Tracking(Enum):
    STARTING = auto()
    """There is no map yet."""
    TRACKING = auto()
    LOST = auto()
    """Scans have come that have no place in the map. Enough of them start a new one."""


class Prediction(NamedTuple):
    """Of the newest scan's pose."""

    turn_sigma: float = 0.0
    shift_sigma: float = 0.0
    spread: float = 0.0
    """The σ of its points, in voxels."""
    after_dropout: Floats | None = None
    """The pose itself, if the scan ends a long dropout that no other sensor has bridged."""

    @property
    def is_sure(self) -> bool:
        return self.spread < _SURE


class Tracker:
    def __init__(self, match: Match) -> None:
        self._match, self.prediction, self.quality = match, Prediction(), 1.0
        self.matched_until = self.lost_since = self.pending_since = np.inf
        """The last is where the scan begins that is still to be judged."""
        self.rejected_until: float | None = None
        """While scans contradict the map. Each next one is still tried on it."""
        self.suspect_travel = 0.0
        """Metres beyond the usual speed, over scans of low quality that nothing else vouched for."""
        self._rounds = 0
        self._usual_fits: dict[int, float] = {}
        self._overlap = 0.0  # of the last good scan
        self._path: deque[tuple[float, Floats]] = deque(maxlen=2)  # good scans' middles and poses
        self._speeds: deque[float] = deque(maxlen=29)

    @property
    def state(self) -> Tracking:
        if self.lost_since < np.inf:
            return Tracking.LOST
        return Tracking.TRACKING if self.matched_until < np.inf else Tracking.STARTING

    @property
    def awaits_new_map(self) -> bool:
        return self.lost_since < np.inf and self.rejected_until is None

    @property
    def speed(self) -> float:
        """Over the last good scans."""
        return statistics.median(self._speeds) if self._speeds else np.inf

    def restart(self, curve: Curve, times: Iterable[float]) -> None:
        """From the poses of scans that were placed by other means."""
        self._path.clear()
        self._speeds.clear()
        self._overlap, self.quality, self.pending_since = 0.0, 1.0, np.inf
        for time in times:
            self._note(time, pose_at(curve, time))

    def accept(self, until: float) -> None:
        self.matched_until, self.lost_since, self.rejected_until = until, np.inf, None

    def predict(self, scan: Timeline, curve: Curve, covariance: Floats, voxel: float) -> None:
        """A new scan has come, whose predicted pose has this covariance."""
        since, sigmas = float(scan.times[0]), np.sqrt(np.abs(covariance.diagonal())).tolist()
        turn, shift = max(sigmas[:3]), max(sigmas[3:])
        depth = median(np.abs(scan["points"][::20]).max(axis=1))
        self.prediction = Prediction(turn, shift, (shift + turn * depth) / voxel)
        if self._path and since > self._path[-1][0] + STALE:
            self._path.clear()
            if not self.prediction.is_sure:
                pose = pose_at(curve, middle_of(scan))
                self.prediction = self.prediction._replace(after_dropout=pose)
        is_far = turn > _LOST_TURN or shift > max(_LOST_SHIFT, 2 * voxel)
        if is_far and since > self.matched_until + STALE:
            self._lose(since)

    def open(self, scan: Timeline) -> None:
        """The predicted scan is now matched, until it is judged."""
        self.pending_since, self._rounds = float(scan.times[0]), 0

    def first_guess(self, scan: Timeline, curve: Curve, voxel: float) -> Floats | None:
        """The predicted scan's points in the world, if it takes a search to find them."""
        turn, shift, spread, pose = self.prediction
        if spread >= _UNSURE and pose is not None:
            points = rigid.apply(rigid.invert(pose), undistorted(curve, scan.times, scan["points"]))
            found = PoseSearch(points, self._match, voxel).around([pose], 3 * turn, 3 * shift)
        elif spread >= _UNSURE and len(self._path) > 1:
            points, guesses = self._steady_guesses(scan)
            found = PoseSearch(points, self._match, voxel).best_of(guesses)
        else:
            return None
        return rigid.apply(found.pose, points)

    def judge(self, scan: ScanMatch, has_converged: bool, is_alone: bool) -> None:
        """Accept or reject a scan, once its matching has converged or has had its rounds.

        LiDARs are alone if nothing but their overlap with the map can place a scan.
        """
        self._rounds += 1
        if not (has_converged or self._rounds >= _MOST_ROUNDS):
            return
        before, is_sure = self.quality, self.prediction.is_sure
        self.quality = self._quality(scan, is_alone)
        if self.prediction.after_dropout is not None and not self._is_back(scan):
            self._lose(self.pending_since)
            self.quality, self.pending_since = max(before, GOOD), np.inf  # the scan is not to blame
            return
        if self.quality >= BAD:
            self._learn(scan)
        if self.quality >= BAD or is_sure:
            self.accept(scan.end)
        else:
            self._lose(self.pending_since, rejected_until=scan.end + 1e-6)
        self.pending_since = np.inf

    def _lose(self, since: float, rejected_until: float | None = None) -> None:
        self.lost_since, self.rejected_until = min(since, self.lost_since), rejected_until

    def _quality(self, scan: ScanMatch, is_alone: bool) -> float:
        """Of the LiDAR that fits best. A scan that meets nothing is of new ground, unless it has to overlap."""
        if scan.fits:
            quality = max(
                share / self._usual_fits.get(track, share) if share >= _LEAST_FIT else 0.0
                for track, share in scan.fits.items()
            )
        else:
            quality = float(self.quality >= POOR and not (is_alone and len(scan.rows) >= JUDGED))
        return 0.0 if self._is_look_alike(scan, quality, is_alone) else quality

    def _is_look_alike(self, scan: ScanMatch, quality: float, is_alone: bool) -> bool:
        """Any wall fits any other, so a wrong pose explains most of what it meets. But it meets less."""
        meets_less = scan.overlap < _LOOK_ALIKE * self._overlap
        if self.prediction.turn_sigma > _ANY_HEADING and (
            quality < POOR or (meets_less and self.prediction.after_dropout is not None)
        ):
            return True
        return meets_less and is_alone and quality < GOOD

    def _is_back(self, scan: ScanMatch) -> bool:
        """Whether the scan that ends a long dropout has found its place."""
        _, shift, _, expected = self.prediction
        assert expected is not None
        is_near = math.dist(scan.pose[:3, 3], expected[:3, 3]) < 4 * shift + scan.voxel
        return is_near and bool(scan.fits) and self.quality >= POOR

    def _learn(self, scan: ScanMatch) -> None:
        self._overlap = scan.overlap
        for track, share in scan.fits.items():
            usual = self._usual_fits.get(track) or max(share, _LEAST_FIT)
            self._usual_fits[track] = usual + (_RISE if share > usual else _FALL) * (share - usual)
        seconds = self._note(middle_of(scan.rows), scan.pose)
        if seconds and self.quality < GOOD and not self.prediction.is_sure:
            self.suspect_travel += abs(self._speeds[-1] - self.speed) * seconds

    def _note(self, time: float, pose: Floats) -> float:
        """Returns the seconds of the step that this pose ends, if it ends one."""
        seconds = time - self._path[-1][0] if self._path else 0.0
        if self._path:
            if seconds <= 0.05:
                return 0.0
            self._speeds.append(math.dist(pose[:3, 3], self._path[-1][1][:3, 3]) / seconds)
        self._path.append((time, pose))
        return seconds

    def _steady_guesses(self, scan: Timeline) -> tuple[Floats, list[Floats]]:
        """The points undistorted by the last step's rates, and their frame's pose if those hold, halve or cease."""
        (before, first), (last, second) = self._path
        step = rigid.invert(first) @ second
        spin = rigid.vector_from_rotation(step[:3, :3]) / (last - before)
        velocity = step[:3, 3] / (last - before)
        offsets, ahead = (scan.times - middle_of(scan))[:, None], middle_of(scan) - last
        turned = rigid.rotation_from_vector(offsets * spin) @ scan["points"][..., None]
        moves = [
            rigid.transform(
                rigid.rotation_from_vector(turning * ahead * spin), going * ahead * velocity
            )
            for turning, going in ((1, 1), (0, 1), (0.5, 0.5), (0, 0))
        ]
        return turned[..., 0] + offsets * velocity, [second @ move for move in moves]
