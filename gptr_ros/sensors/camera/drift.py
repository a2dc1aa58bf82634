"""What one camera's odometry gets wrong beyond the solver's covariance.

Each feature is marginalized at the depth that it then seemed to have, and a tracker's errors add up.
"""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.trajectory import state

_WALK = 0.005  # σ of the position, as a share of the scene's depth, after travelling that depth
_UNSURE_DEPTH = 0.5  # relative σ of the mean inverse depth, where only the lever arm shows it


class Drift:
    def __init__(self) -> None:
        self.covariance = np.zeros((6, 6))
        """Of the turn and shift of the solver's frame."""
        self._pivot_sigma = 0.0

    def travel(self, way: float, depth: float, noise: float) -> None:
        """It is never surer than one feature, whose `noise` is in radians."""
        shift = self.covariance[3:, 3:]
        shift += _WALK**2 * way * depth * np.eye(3)
        self.doubt(noise * depth)

    def pivot(self, knot: Floats, seconds: float, lever: float, depth: float) -> None:
        """On the spot, a lever arm's parallax looks like more of the turn. That error keeps its sign."""
        turn, before = seconds * knot[state.ROTATION] @ knot[state.OMEGA], self._pivot_sigma
        if angle := float(np.linalg.norm(turn)):
            self._pivot_sigma += _UNSURE_DEPTH * angle * lever / depth
            about_spot = np.append(turn, rigid.hat(knot[state.POSITION]) @ turn) / angle
            self.covariance += (self._pivot_sigma**2 - before**2) * np.outer(about_spot, about_spot)

    def end_pivot(self) -> None:
        self._pivot_sigma = 0.0

    def doubt(self, sigma: float) -> None:
        """The position is at least this unsure, and stays so."""
        shift = self.covariance[3:, 3:]
        shift += np.diag(np.maximum(sigma**2 - shift.diagonal(), 0.0))
