"""The directions along which a LiDAR's surfaces say nothing, as in a corridor or on open ground.

Noise tilts every fitted plane a little, and thousands of such planes would add up to a confident
answer. So a direction that next to no surface faces is taken out of all their normals. It is then held
as it is, for a direction that wavered from scan to scan would let the same false answer back in.
"""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.sensors.lidar.scan_match import weakest_directions
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich

GENTLE_ACCELERATION = np.inf, np.inf, np.inf, 2.0
"""σ of ω, v, α and a meanwhile. Only a speed that stays bounded tells a slope from a steady push."""

_DEGENERATE = 0.004  # the share of the surfaces facing a direction, below which it is degenerate
_RECOVERED = 0.01  # and above which it no longer is
_CONFIRMATIONS = 3  # scans in a row that must show a direction again
_FEWEST_PLANES = 100
_TURNED = 0.04  # a change of the axes' projector, about 2°, that is more than noise
ACROSS = 0.3  # the cosine from which a plane would change too much if it were turned
_EVERY_DIRECTION = np.eye(6)


class Degeneracy:
    def __init__(self) -> None:
        self.axes: Floats = np.zeros((0, 3))
        """The degenerate directions of translation, a row each, in the solver's frame."""
        self.seconds = 0.0
        """For how long there have been any."""
        self.held_axis: Floats | None = None
        """A direction that a constraint holds, so that no surface need face it."""
        self._confirmations = 0

    def __bool__(self) -> bool:
        return bool(len(self.axes))

    @property
    def observed(self) -> Floats:
        """The 6×6 projector on the turns and shifts, along the world's axes, that the surfaces do show."""
        if not self:
            return _EVERY_DIRECTION
        observed = np.eye(6)
        observed[3:, 3:] -= self.axes.T @ self.axes
        if len(self.axes) == 2:  # one plane leaves the turn about its normal free
            observed[:3, :3] -= observed[3:, 3:]
        return observed

    def detect(self, planes: Floats) -> None:
        held = np.zeros(3) if self.held_axis is None else self.held_axis.copy()
        weakest, shares, count = weakest_directions(planes, held)
        if count < _FEWEST_PLANES:
            return
        if not self and shares[0] >= _DEGENERATE:
            self._confirmations = 0
            return
        limits = np.where(np.arange(2) < len(self.axes), _RECOVERED, _DEGENERATE)
        axes = weakest[: int(np.cumprod(shares < limits).sum())]
        self._confirmations = self._confirmations + 1 if len(axes) < len(self.axes) else 0
        if 0 < self._confirmations < _CONFIRMATIONS:
            return
        has_turned = np.abs(axes.T @ axes - self.axes.T @ self.axes).max() > _TURNED
        if len(axes) != len(self.axes) or has_turned:
            self.axes = axes

    def impose(self, axis: Floats) -> None:
        """Surfaces face this direction, but are not to be believed."""
        if not self:
            self.axes = axis[None]
        self._confirmations = 0

    def project_out(self, planes: Floats, points: Floats) -> None:
        """Turn each plane, about its point, until it runs along the degenerate directions."""
        if self:
            along = planes[:, :3] @ self.axes.T
            across = (along**2).sum(axis=1) > ACROSS**2 * (planes[:, :3] ** 2).sum(axis=1)
            planes[:, 3] += (along * (points @ self.axes.T)).sum(axis=1)
            planes[:, :3] -= along @ self.axes
            planes[across] = 0.0

    def observed_covariances(self, solution: Solution) -> Floats:
        """Each knot's covariance of pose, without the degenerate directions."""
        covariances = solution.covariances.knots[:, :6, :6].copy()
        if not self:
            return covariances
        rotations = solution.linearized.curve.knots[:, state.ROTATION]
        observed = np.tile(self.observed, (len(covariances), 1, 1))
        observed[:, :3, :3] = np.swapaxes(rotations, 1, 2) @ observed[:, :3, :3] @ rotations
        return sandwich(observed, covariances)

    def describe(self) -> str:
        if len(self.axes) == 2:
            return f"within the plane whose normal is {direction_text(np.cross(*self.axes))}, and in turns within it"
        return f"along {direction_text(self.axes[0])}"


def direction_text(axis: Floats) -> str:
    x, y, z = np.round(axis * np.sign(axis[np.abs(axis).argmax()]), 1) + 0.0
    return f"({x:g}, {y:g}, {z:g})"
