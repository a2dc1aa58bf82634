"""A correction of the solver's frame that changes smoothly with time, as closing a loop gives it."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.geometry import rigid
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich


class Correction(NamedTuple):
    """K rigid transforms. Each passes into the next during one of K − 1 `spans`, with no step in pose or rates."""

    transforms: Floats
    spans: Floats
    pivots: Floats
    """A point near the body in each span."""
    drifts: Floats
    """Each transform's covariance: of a turn about the origin and a shift, in the corrected frame."""

    def at(self, times: Floats) -> Floats:
        rows, shares = self._passing(times)
        turns, shifts = self._changes(rows)
        moves = np.tile(np.eye(4), (len(times), 1, 1))
        moves[:, :3, :3] = rigid.rotation_from_vector(shares[0] * turns)
        pivots = self.pivots[rows]
        moves[:, :3, 3] = (
            pivots + shares[0] * shifts - (moves[:, :3, :3] @ pivots[..., None])[..., 0]
        )
        return self.transforms[rows] @ moves

    def applied(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        """The states with what the correction's own motion adds to their rates, and the Jacobians of the change."""
        rows, (_, rate, bend) = self._passing(times)
        (turns, shifts), transforms = self._changes(rows), self.at(times)
        moved, jacobians = state.change_world(states, transforms)
        arms = (transforms[:, :3, :3] @ (states[:, state.POSITION] - self.pivots[rows])[..., None])[
            ..., 0
        ]
        turns, shifts = (
            (self.transforms[rows, :3, :3] @ each[..., None])[..., 0] for each in (turns, shifts)
        )
        sweep = shifts + np.cross(turns, arms)
        own = (turns[:, None] @ moved[:, state.ROTATION])[:, 0]
        moved[:, state.ACCELERATION] += bend * sweep + rate * np.cross(
            turns, 2 * moved[:, state.VELOCITY] + rate * np.cross(turns, arms)
        )
        moved[:, state.VELOCITY] += rate * sweep
        moved[:, state.ALPHA] += bend * own + rate * np.cross(own, moved[:, state.OMEGA])
        moved[:, state.OMEGA] += rate * own
        return moved, jacobians

    def drift(self, times: Floats, own: Floats) -> Floats:
        """Within a span that bridges a loss, the odometry's `own` drift since the span began still holds."""
        rows, (shares, *_) = self._passing(times)
        blended = self.drifts[rows] + shares[..., None] * (
            self.drifts[rows + 1] - self.drifts[rows]
        )
        firsts = np.minimum(times.searchsorted(self.spans[rows, 0]), len(times) - 1)
        transforms, adjoints = self.transforms[rows], np.zeros((len(times), 6, 6))
        adjoints[:, :3, :3] = adjoints[:, 3:, 3:] = transforms[:, :3, :3]
        adjoints[:, 3:, :3] = rigid.hat(transforms[:, :3, 3]) @ transforms[:, :3, :3]
        is_inside = (times >= self.spans[rows, 0])[:, None, None] & (
            (shares < 1) | (rows == len(self.spans) - 1)[:, None]
        )[..., None]
        return blended + is_inside * sandwich(adjoints, own - own[firsts])

    def _passing(self, times: Floats) -> tuple[Ints, Floats]:
        """Each time's span, and how far it has passed with the first two derivatives of that: (3, N, 1)."""
        rows = np.clip(self.spans[:, 0].searchsorted(times, "right") - 1, 0, len(self.spans) - 1)
        lengths = np.maximum(np.diff(self.spans[rows])[:, 0], 1e-3)
        s = np.clip((times - self.spans[rows, 0]) / lengths, 0, 1)
        shares = (
            s**3 * (10 - 15 * s + 6 * s**2),
            30 * (s * (1 - s)) ** 2 / lengths,
            60 * s * (1 - s) * (1 - 2 * s) / lengths**2,
        )
        return rows, np.array(shares)[..., None]

    def _changes(self, rows: Ints) -> tuple[Floats, Floats]:
        """From each transform to the next: the turn, and the shift of the pivot."""
        changes = np.linalg.inv(self.transforms[rows]) @ self.transforms[rows + 1]
        pivots = self.pivots[rows]
        shifts = (changes[:, :3, :3] @ pivots[..., None])[..., 0] + changes[:, :3, 3] - pivots
        return rigid.vector_from_rotation(changes[:, :3, :3]), shifts
