"""How far a LiDAR's own map may have drifted. The solver takes that map for exact, so it cannot tell."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

_GAIN = 10.0  # per second of new ground, set by Monte Carlo runs
_AXIS_SIGMA = 0.01  # radians, of a degenerate direction; travel along it strays sideways by that
_FAR = 10.0  # metres of σ, from which rounding outweighs what the normal equations know


class DriftModel:
    def __init__(self) -> None:
        self.covariance: Floats = np.zeros((6, 6))
        """Of the map's turn about the origin, and its shift."""
        self._of_dropout: Floats = np.zeros((6, 6))
        self._unbounded = _UnboundedDirection()
        self._unheld: Floats = np.zeros(
            (3, 3)
        )  # the position's covariance along degenerate directions
        self._travel = 0.0  # along them
        self._suspect = 0.0, 0.0

    def add(
        self, knot: Floats, pose_covariance: Floats, new_ground_seconds: float, in_dropout: bool
    ) -> None:
        """New ground inherits the error of the pose that it was seen from.

        In a dropout the pose's whole error counts too, since a new map would pin the pose and hide it.
        """
        spread = _as_drift(knot, pose_covariance)
        share = _GAIN * new_ground_seconds + in_dropout
        self.covariance = self.covariance - self._of_dropout + share * spread
        self._of_dropout = in_dropout * spread

    def add_degenerate(
        self, axes: Floats, knot: Floats, state_covariance: Floats, seconds: float
    ) -> None:
        """`axes` are the directions that no sensor holds, if any.

        Surfaces that come into view meanwhile are mapped with the error so far, and then only seem to remove it.
        """
        if len(axes):
            self.covariance[3:, 3:] += self._unbounded.follow(axes, state_covariance, seconds)
            before = self._travel
            self._travel += float(np.linalg.norm(axes @ knot[state.VELOCITY])) * seconds
            self.add_shift(
                _AXIS_SIGMA**2 * (self._travel**2 - before**2) * (np.eye(3) - axes.T @ axes)
            )
            position = state_covariance[state.D_POSITION, state.D_POSITION]
            self._unheld = max(self._unheld, sandwich(axes.T @ axes, position), key=np.trace)
        elif self._unheld.any():
            self.covariance[3:, 3:] += self._unheld
            self._unbounded = _UnboundedDirection()
            self._unheld = np.zeros((3, 3))
            self._travel = 0.0

    def add_shift(self, covariance: Floats) -> None:
        self.covariance[3:, 3:] += covariance

    def add_suspect(self, knot: Floats, turn: float, travel: float) -> None:
        """All the motion so far that may have been none. Scans that go astray do so in one direction."""
        before, self._suspect = self._suspect, (min(turn, np.pi), travel)
        if self._suspect != before:
            variances = np.repeat(np.square(self._suspect) - np.square(before), 3) / 3
            self.covariance = self.covariance + _as_drift(knot, np.diag(variances))

    def keep_dropout(self) -> None:
        """A new map begins, so what the dropout has cost is never won back."""
        self._of_dropout = np.zeros((6, 6))

    def reset(self) -> None:
        """A prior map holds the estimate."""
        self.covariance = self._of_dropout

    def regularized(self, problem: Problem) -> Problem:
        """With a weak prior along the directions whose σ is counted here in the solver's place."""
        rows = self._unbounded.prior_rows
        return problem.constrained(np.pad(rows, [(0, 0), (3, 0)])) if len(rows) else problem


def _as_drift(knot: Floats, pose_covariance: Floats) -> Floats:
    return sandwich(np.linalg.inv(state.by_world_motion(knot[None])[0, :6]), pose_covariance)


class _UnboundedDirection:
    """Once the position's σ is past `_FAR`, the solver is held near its own estimate, and the σ grows here."""

    def __init__(self) -> None:
        self._speed, self._distance = 0.0, 0.0
        self.prior_rows: Floats = np.zeros((0, 3))

    def follow(self, axes: Floats, covariance: Floats, seconds: float) -> Floats:
        """From a state's covariance: what these seconds add to the position's."""
        position, speed, acceleration = (
            np.sqrt(np.abs(axes @ covariance[block, block] @ axes.T).max(initial=0))
            for block in (state.D_POSITION, state.D_VELOCITY, state.D_ACCELERATION)
        )
        self.prior_rows = axes / (3 * _FAR) if position > _FAR else axes[:0]
        if position < _FAR / 2:
            self._speed = self._distance = 0.0
            return np.zeros((3, 3))
        before, self._speed = self._distance, max(self._speed + acceleration * seconds, speed)
        self._distance = max(before, position) + self._speed * seconds
        return (self._distance**2 - before**2) * axes.T @ axes
