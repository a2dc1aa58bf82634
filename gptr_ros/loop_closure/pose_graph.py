"""The pose graph. Its unknowns are each submap's correction, which takes the solver's frame to the consistent one.

An error or a step is a turn about a point nearby and a shift, both along the solver's axes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Floats, Ints
from gptr_ros.geometry import rigid

_OUTLIER = 30.0  # χ² of a closure, at which it keeps a quarter of its weight
_PINNED = 1e8  # the information that holds the first submap
_TILT_SIGMA = 0.01  # radians, of gravity as the estimator had it at a submap


class Edge(NamedTuple):
    old: int
    new: int
    old_T_new: Floats
    information: Floats
    """About the new submap's centre."""
    is_closure: bool


class Edges(NamedTuple):
    old: Ints
    new: Ints
    old_T_new: Floats
    information: Floats
    is_closure: np.ndarray

    def evaluate(self, corrections: Floats, centres: Floats) -> tuple[Floats, Floats, Floats]:
        """Residuals, and their Jacobians by the old submap's step and by the new one's."""
        between = np.linalg.inv(corrections[self.old]) @ corrections[self.new]
        errors, pivots = np.linalg.inv(self.old_T_new) @ between, centres[self.new]
        turns = rigid.vector_from_rotation(errors[:, :3, :3])
        back = np.swapaxes(self.old_T_new[:, :3, :3], 1, 2)
        by_turn = np.linalg.inv(rigid.right_jacobian(turns))
        by_old, by_new = np.zeros((2, len(turns), 6, 6))
        by_new[:, :3, :3], by_new[:, 3:, 3:] = by_turn, errors[:, :3, :3]
        by_old[:, :3, :3] = -by_turn @ np.swapaxes(between[:, :3, :3], 1, 2)
        by_old[:, 3:, 3:] = -back
        by_old[:, 3:, :3] = back @ rigid.hat(moved(between, pivots) - centres[self.old])
        return np.hstack([turns, moved(errors, pivots) - pivots]), by_old, by_new


def moved(transforms: Floats, points: Floats) -> Floats:
    """Each point by its own transform."""
    return (transforms[:, :3, :3] @ points[..., None])[..., 0] + transforms[:, :3, 3]


def stepped(corrections: Floats, centres: Floats, steps: Floats) -> Floats:
    moves = np.tile(np.eye(4), (len(steps), 1, 1))
    moves[:, :3, :3] = rigid.rotation_from_vector(steps[:, :3])
    moves[:, :3, 3] = centres - moved(moves, centres) + steps[:, 3:]
    return corrections @ moves


class PoseGraph:
    def __init__(
        self, edges: Sequence[Edge], centres: Floats, ups: Floats | None, free: Floats | None = None
    ) -> None:
        """`ups` are gravity's at each submap, if there is an IMU. All are then turned to the last.

        `free` projects on the steps that are allowed.
        """
        self._held = np.zeros((6, 6)) if free is None else np.eye(6) - free
        self._edges = Edges(*map(np.array, zip(*edges, strict=True)))
        self._centres = centres
        self._ups = ups

    def solve(self, corrections: Floats, iterations: int = 8) -> tuple[Floats, Floats]:
        """The corrections, and each edge's weight. A new closure is far from met, so the first steps spare it."""
        weights = np.ones(len(self._edges.old))
        for done in range(iterations):
            if done >= 2:
                residuals = self._edges.evaluate(corrections, self._centres)[0]
                squares = np.einsum("ni,nij,nj->n", residuals, self._edges.information, residuals)
                weights = 1 / (1 + self._edges.is_closure * squares / _OUTLIER) ** 2
            factor, gradient = self._linearize(corrections, weights)
            steps = factor.solve(gradient).reshape(-1, 6) @ (self._held - np.eye(6))
            corrections = stepped(corrections, self._centres, steps)
            if done >= 2 and np.abs(steps).max() < 1e-4:
                break
        return corrections, weights

    def covariances(self, corrections: Floats, weights: Floats) -> Floats:
        """Of each submap's step."""
        factor, size = self._linearize(corrections, weights)[0], 6 * len(corrections)
        return np.array(
            [
                factor.solve(np.eye(size, 6, -first))[first : first + 6]
                for first in range(0, size, 6)
            ]
        )

    def _linearize(
        self, corrections: Floats, weights: Floats
    ) -> tuple["scipy.sparse.linalg.SuperLU", Floats]:
        edges, count = self._edges, len(corrections)
        residuals, *jacobians = edges.evaluate(corrections, self._centres)
        both = np.concatenate(jacobians, axis=2)
        weighed = np.swapaxes(both, 1, 2) @ (weights[:, None, None] * edges.information)
        places = np.hstack([6 * nodes[:, None] + np.arange(6) for nodes in (edges.old, edges.new)])
        gradient = np.bincount(
            places.ravel(), (weighed @ residuals[..., None]).ravel(), 6 * count
        ).astype(float)
        rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
        matrix = scipy.sparse.coo_array(
            ((weighed @ both).ravel(), (rows.ravel(), columns.ravel())), (6 * count,) * 2
        )
        own = np.tile(_PINNED * self._held, (count, 1, 1))
        own[0] = _PINNED * np.eye(6)
        if self._ups is not None:
            own[0, :3, :3] = _PINNED * np.outer(self._ups[0], self._ups[0])
            by_turn = -corrections[:, :3, :3] @ rigid.hat(self._ups) / _TILT_SIGMA
            leans = (
                (corrections[:, :3, :3] @ self._ups[..., None]) - self._ups[-1, :, None]
            ) / _TILT_SIGMA
            own[:, :3, :3] += np.swapaxes(by_turn, 1, 2) @ by_turn
            gradient.reshape(-1, 6)[:, :3] += (np.swapaxes(by_turn, 1, 2) @ leans)[..., 0]
        diagonal = scipy.sparse.bsr_array((own, np.arange(count), np.arange(count + 1)))
        return scipy.sparse.linalg.splu((matrix + diagonal).tocsc()), gradient
