"""The directions along which a LiDAR's surfaces say nothing, as in a corridor or on open ground.

Noise tilts every fitted plane a little, and thousands of such planes would add up to a confident
answer. So a direction that next to no surface faces is taken out of all their normals. It is then held
as it is, for a direction that wavered from scan to scan would let the same false answer back in.
"""

import numpy as np

from gptr_ros.arrays import Floats

UNGUIDED = np.inf, np.inf, np.inf, 2.0
"""σ of ω, v, α and a meanwhile. Only a speed that stays bounded tells a slope from a steady push."""

_FACING = 0.65  # the cosine from which a surface counts as facing a direction
# It is blind with less than the first share of the surfaces facing it, until there is more than the second.
_BLIND, _SEEING = 0.004, 0.01
_FAR = 10.0  # metres
_FEWEST = 100
_CONFIRMATIONS = 3  # scans in a row that must see again


class Blindness:
    def __init__(self) -> None:
        self.axes: Floats = np.zeros((0, 3))
        self._seeing = 0

    def __bool__(self) -> bool:
        return bool(len(self.axes))

    @property
    def seen(self) -> Floats:
        """The 6×6 projector on the turns and shifts, along the world's axes, that the surfaces do show."""
        seen = np.eye(6)
        seen[3:, 3:] -= self.axes.T @ self.axes
        if len(self.axes) == 2:  # one plane leaves the turn about its normal free
            seen[:3, :3] -= seen[3:, 3:]
        return seen

    def judge(self, planes: Floats) -> None:
        normals = planes[planes[:, 3] != 0, :3]
        if len(normals) < _FEWEST:
            return
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        weakest = np.linalg.eigh(normals.T @ normals)[1].T[:2]
        shares = (np.abs(normals @ weakest.T) > _FACING).mean(axis=0)
        count = int(
            np.cumprod(shares < np.where(np.arange(2) < len(self.axes), _SEEING, _BLIND)).sum()
        )
        axes, self._seeing = weakest[:count], (self._seeing + 1) * (count < len(self.axes))
        if 0 < self._seeing < _CONFIRMATIONS:
            return
        if count != len(self.axes) or np.abs(axes.T @ axes - self.axes.T @ self.axes).max() > 0.04:
            self.axes = axes

    def hide(self, planes: Floats, points: Floats) -> None:
        """Turn each plane, about its point, until it runs along the blind directions."""
        if self:
            along = planes[:, :3] @ self.axes.T
            facing = (along**2).sum(axis=1) > 0.3**2 * (planes[:, :3] ** 2).sum(axis=1)
            planes[:, 3] += (along * (points @ self.axes.T)).sum(axis=1)
            planes[:, :3] -= along @ self.axes
            planes[facing] = 0.0

    def describe(self) -> str:
        if len(self.axes) == 2:
            return f"within the plane whose normal is {direction_text(np.cross(*self.axes))}, and to turns in it"
        return f"along {direction_text(self.axes[0])}"


def direction_text(axis: Floats) -> str:
    x, y, z = np.round(axis * np.sign(axis[np.abs(axis).argmax()]), 1) + 0.0
    return f"({x:g}, {y:g}, {z:g})"


class Adrift:
    """Past some metres, the normal equations' rounding outweighs what they know of a blind position.

    The solver is then tethered to its own estimate, and the σ that it no longer sees is counted here.
    """

    def __init__(self) -> None:
        self._speed, self._distance = 0.0, 0.0
        self._tether: Floats = np.zeros((0, 3))

    def follow(self, axes: Floats, covariance: Floats, seconds: float) -> Floats:
        """From a state's covariance: what these seconds add to the position's."""
        place, speed, force = (
            np.sqrt(np.abs(axes @ covariance[i : i + 3, i : i + 3] @ axes.T).max(initial=0))
            for i in (3, 9, 15)
        )
        self._tether = axes[: len(axes) * (place > _FAR)] / (3 * _FAR)
        if place < _FAR / 2:
            self._speed = self._distance = 0.0
            return np.zeros((3, 3))
        before, self._speed = self._distance, max(self._speed + force * seconds, speed)
        self._distance = max(before, place) + self._speed * seconds
        return (self._distance**2 - before**2) * axes.T @ axes

    def tether(self) -> Floats:
        """Rows for the prior, by a knot's pose."""
        return np.pad(self._tether, [(0, 0), (3, 0)])
