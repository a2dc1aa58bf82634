"""Errors against ground truth."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.geometry import rigid
from gptr_ros.messages.poses import Poses
from gptr_ros.trajectory.trajectory import Trajectory

_LONGEST_TRUTH_GAP_NS = NS_PER_S // 4
_DISTANCES = 1, 5, 10, 50, 100, 500  # metres of true path, from a room's to KITTI's
_DISTANCE_TOLERANCE = 0.1  # of the distance, as evo has it


@dataclass(frozen=True)
class Comparison:
    """Estimated and true positions at the same times."""

    times_ns: Ints
    estimated: Floats
    true: Floats
    quats_xyzw: tuple[Floats, Floats] | None = None
    """Estimated and true."""

    @property
    def truth_T_world(self) -> Floats:
        return rigid.align(self.estimated, self.true)

    @property
    def same_world(self) -> bool:
        """Whether the two seem to share a frame, so that aligning them would only hide error."""
        return self.rmse(aligned=False) < 2 * self.rmse(aligned=True) + 0.1

    def errors(self, aligned: bool) -> Floats:
        return (
            rigid.apply(self.truth_T_world, self.estimated) if aligned else self.estimated
        ) - self.true

    def rmse(self, aligned: bool) -> float:
        return _rms(self.errors(aligned))

    def without_errors_over(self, limit: float) -> "Comparison":
        """Leaves out gross errors, worst first, since each one spoils the alignment for the rest."""
        rest = self
        while (sizes := np.linalg.norm(rest.errors(aligned=True), axis=1)).max() > limit:
            kept = sizes < max(limit, sizes.max() / 2)
            rest = Comparison(rest.times_ns[kept], rest.estimated[kept], rest.true[kept])
        return rest

    def relative(self, distance: float) -> dict[str, float] | None:
        """Errors of the motion from each pose to the one this much further along the true path, if there are any."""
        path = np.r_[0, np.cumsum(np.linalg.norm(np.diff(self.true, axis=0), axis=1))]
        goals = path + distance
        ends = np.searchsorted(path, goals).clip(1, len(path) - 1)
        ends -= goals - path[ends - 1] <= path[ends] - goals
        ends = np.searchsorted(path, path[ends])  # the first of those at rest
        starts = np.flatnonzero(np.abs(path[ends] - goals) <= _DISTANCE_TOLERANCE * distance)
        if not (len(starts) and self.quats_xyzw):
            return None
        ends, shifts, turns = ends[starts], [], []
        for positions, quats in zip((self.estimated, self.true), self.quats_xyzw, strict=True):
            first = rigid.rotation_from_quat(quats[starts])
            shifts.append(np.einsum("nji,nj->ni", first, positions[ends] - positions[starts]))
            turns.append(first.swapaxes(1, 2) @ rigid.rotation_from_quat(quats[ends]))
        translation = _rms(shifts[0] - shifts[1])
        angles = rigid.vector_from_rotation(turns[1].swapaxes(1, 2) @ turns[0])
        return {
            "distance_m": distance,
            "pairs": len(starts),
            "translation_rmse_m": translation,
            "translation_rmse_percent": 100 * translation / distance,
            "rotation_rmse_deg": float(np.degrees(_rms(angles))),
            "length_rmse_m": _rms(np.diff(np.linalg.norm(shifts, axis=2), axis=0).T),
        }

    def summary(self) -> dict[str, Any]:
        relative = {"relative": list(filter(None, map(self.relative, _DISTANCES)))}
        return {
            "poses": len(self.times_ns),
            "position_rmse_aligned_m": self.rmse(aligned=True),
            "position_max_aligned_m": float(
                np.linalg.norm(self.errors(aligned=True), axis=1).max()
            ),
            "position_rmse_unaligned_m": self.rmse(aligned=False),
            **(relative if self.quats_xyzw else {}),
        }


def _rms(vectors: Floats) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=1))))


def compare_trajectory(trajectory: Trajectory, truth: Poses) -> Comparison | None:
    """At the truth's own times. None if the two share fewer than three."""
    shared = (truth.times_ns >= trajectory.start_ns) & (truth.times_ns <= trajectory.end_ns)
    if len(times := truth.times_ns[shared]) < 3:
        return None
    states = trajectory.states(times)
    quats = states.quat_xyzw, truth.quats_xyzw[shared]
    return Comparison(times, states.position, truth.positions[shared], quats)


def compare_poses(poses: Poses, truth: Poses) -> Comparison | None:
    """At the poses' times, where the truth is near enough on both sides to interpolate."""
    after = np.clip(np.searchsorted(truth.times_ns, poses.times_ns), 1, len(truth.times_ns) - 1)
    gaps = truth.times_ns[after] - truth.times_ns[after - 1]
    share = (poses.times_ns - truth.times_ns[after - 1]) / gaps
    true = truth.positions[after - 1] + share[:, None] * (
        truth.positions[after] - truth.positions[after - 1]
    )
    kept = (share >= 0) & (share <= 1) & (gaps <= _LONGEST_TRUTH_GAP_NS)
    if kept.sum() < 3:
        return None
    turns, after, share = rigid.unbroken(truth.quats_xyzw), after[kept], share[kept, None]
    quats = poses.quats_xyzw[kept], (1 - share) * turns[after - 1] + share * turns[after]
    return Comparison(poses.times_ns[kept], poses.positions[kept], true[kept], quats)
