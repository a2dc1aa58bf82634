"""Where a scan lies in the map when the prediction is poor: try many poses, and refine the most promising."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.lidar.mounts import MountEstimate, ScanAlignment
from gptr_ros.sensors.lidar.scan_match import Match
from gptr_ros.sensors.timeline import scattered

_SCREENED, _REFINED = 200, 500  # points
_RIVALS = 5  # of the turns, and of the shifts, that are refined
_TURN_STEP, _WIDEST_TURN = 0.1, 0.7  # radians; at the scene's median depth, a step is about a voxel
_MOST_SHIFTS = 10  # steps to either side


class Placing(NamedTuple):
    pose: Floats
    closeness: float
    """The share of the points that lie on the map's planes."""


class PoseSearch:
    """For points that have been undistorted into one frame, whose pose in the map is sought."""

    def __init__(self, points: Floats, match: Match, voxel: float) -> None:
        few = points[scattered(len(points), _REFINED / len(points))]
        self._alignment = ScanAlignment(few, np.tile(np.eye(4, 3), (len(few), 1, 1)), match)
        self._fewer = few[scattered(len(few), _SCREENED / len(few))]
        self._match = match
        self._voxel = voxel

    def best_of(self, guesses: Iterable[Floats]) -> Placing:
        return max(map(self._refined, guesses), key=lambda placing: placing.closeness)

    def around(
        self, guesses: Sequence[Floats], turn: float, shift: float, is_level: bool = False
    ) -> Placing:
        """The best within so many radians and metres of the first guess, and near the others.

        Turns and shifts are searched by turns. The ground fits at any shift, so only upright planes vote on those.
        """
        centre, reach = guesses[0], min(turn, _WIDEST_TURN)
        angles = np.arange(-reach, reach + 1e-9, _TURN_STEP) if reach > _TURN_STEP else np.zeros(1)
        tilts = np.zeros(1) if is_level else angles[np.abs(angles) < 0.6 * _WIDEST_TURN]
        turns = rigid.rotation_from_vector(list(itertools.product(tilts, tilts, angles)))
        turned = self._screened(centre[:3, :3] @ turns, centre[:3, 3])
        step = max(self._voxel / 2, shift / _MOST_SHIFTS)
        along = step * np.arange(-(count := math.ceil(shift / step)), count + 1)
        shifts = np.array(
            [(x, y, 0.0) for x in along for y in along if np.hypot(x, y) <= shift + step]
        )
        shifted = [
            self._screened(pose[:3, :3], pose[:3, 3] + shifts) for pose in (centre, turned[0])
        ]
        return self.best_of([*guesses, *turned, *shifted[0], *shifted[1]])

    def _screened(self, rotations: Floats, positions: Floats) -> list[Floats]:
        """The few of these poses at which most points are near a plane."""
        world = self._fewer @ np.swapaxes(rotations, -1, -2) + positions[..., None, :]
        points = world.reshape(-1, 3)
        planes = self._match(points, np.full(len(points), self._voxel / 3))
        residuals = np.einsum("ni,ni->n", planes[:, :3], points) + planes[:, 3]
        votes = np.exp(-(residuals**2) / 2) * np.linalg.norm(
            planes[:, : 3 if rotations.ndim > 2 else 2], axis=1
        )
        best = np.argsort(-votes.reshape(len(world), -1).sum(axis=1))[:_RIVALS]
        rotations = np.broadcast_to(rotations, (len(world), 3, 3))
        positions = np.broadcast_to(positions, (len(world), 3))
        return [rigid.transform(rotations[i], positions[i]) for i in best]

    def _refined(self, guess: Floats) -> Placing:
        pose = self._alignment.fit(
            MountEstimate.about(guess, _TURN_STEP, self._voxel), guess
        ).body_T_lidar
        return Placing(pose, float(self._alignment.closeness(pose, self._voxel / 20).mean()))
