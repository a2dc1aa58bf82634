"""Errors against ground truth."""

from dataclasses import dataclass

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.geometry import rigid
from gptr_ros.messages.poses import Poses
from gptr_ros.trajectory.trajectory import Trajectory

_LONGEST_TRUTH_GAP_NS = NS_PER_S // 4


@dataclass(frozen=True)
class Comparison:
    """Estimated and true positions at the same times."""

    times_ns: Ints
    estimated: Floats
    true: Floats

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
        return float(np.sqrt(np.mean(np.sum(self.errors(aligned) ** 2, axis=1))))

    def without_errors_over(self, limit: float) -> "Comparison":
        """Leaves out gross errors, worst first, since each one spoils the alignment for the rest."""
        rest = self
        while (sizes := np.linalg.norm(rest.errors(aligned=True), axis=1)).max() > limit:
            kept = sizes < max(limit, sizes.max() / 2)
            rest = Comparison(rest.times_ns[kept], rest.estimated[kept], rest.true[kept])
        return rest

    def summary(self) -> dict[str, float]:
        return {
            "poses": len(self.times_ns),
            "position_rmse_aligned_m": self.rmse(aligned=True),
            "position_max_aligned_m": float(
                np.linalg.norm(self.errors(aligned=True), axis=1).max()
            ),
            "position_rmse_unaligned_m": self.rmse(aligned=False),
        }


def compare_trajectory(trajectory: Trajectory, truth: Poses) -> Comparison | None:
    """At the truth's own times. None if the two share fewer than three."""
    shared = (truth.times_ns >= trajectory.start_ns) & (truth.times_ns <= trajectory.end_ns)
    times = truth.times_ns[shared]
    return (
        Comparison(times, trajectory.states(times).position, truth.positions[shared])
        if len(times) > 2
        else None
    )


def compare_poses(poses: Poses, truth: Poses) -> Comparison | None:
    """At the poses' times, where the truth is near enough on both sides to interpolate."""
    after = np.clip(np.searchsorted(truth.times_ns, poses.times_ns), 1, len(truth.times_ns) - 1)
    gaps = truth.times_ns[after] - truth.times_ns[after - 1]
    share = (poses.times_ns - truth.times_ns[after - 1]) / gaps
    true = truth.positions[after - 1] + share[:, None] * (
        truth.positions[after] - truth.positions[after - 1]
    )
    kept = (share >= 0) & (share <= 1) & (gaps <= _LONGEST_TRUTH_GAP_NS)
    return (
        Comparison(poses.times_ns[kept], poses.positions[kept], true[kept])
        if kept.sum() > 2
        else None
    )
