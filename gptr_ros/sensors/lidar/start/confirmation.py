"""A start whose views do not lie on each other is unconfirmed, until later views do.

A wrong start makes a map of several layers, on which wrongly placed scans go on fitting as well as they ever
did. So the map cannot show the fault. One view's own planes can, since they have a single layer.
"""

from collections.abc import Callable

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.mapping.voxel_map import PlaneMap
from gptr_ros.sensors.lidar.scan_match import fit
from gptr_ros.trajectory import state

AGREES = 0.95  # rightly placed views reach 0.96 to 1 on real recordings, in foliage too
_JUDGED = 1500  # points; with fewer, chance alone would move the share by more than that margin
_CONFIRMATIONS = 3  # views in a row
_LEAST_RATES = 0.5, 3.0  # rad/s and m/s that may be missed, even where the estimate stands still


def agreement(view: PlaneMap, world: Floats) -> float | None:
    """The share of another view's points that this one's planes explain. None if the two hardly overlap."""
    return fit(world, view.match, view.size, _JUDGED)


class Confirmation:
    def __init__(self, new_map: Callable[[float, int], PlaneMap]) -> None:
        """`new_map` is told a voxel size and a capacity."""
        self._new_map = new_map
        self._view: PlaneMap | None = None
        self._needed, self._lacks_gyro = 0, False
        self.turn = self.travel = 0.0
        """All the radians and metres that may have been otherwise."""

    @property
    def is_pending(self) -> bool:
        return self._needed > 0

    def begin(self, holds_up: bool, has_gyro: bool) -> None:
        self._needed, self._view = 0 if holds_up else _CONFIRMATIONS, None
        self._lacks_gyro = not has_gyro

    def move(self, knot: Floats, seconds: float) -> None:
        """The truth may even be the estimate reversed, so each rate counts twice."""
        if self.is_pending:
            rates = 2 * np.linalg.norm(knot[[state.OMEGA, state.VELOCITY]], axis=1)
            spin, speed = np.maximum(rates, _LEAST_RATES)
            self.turn += self._lacks_gyro * spin * seconds
            self.travel += speed * seconds

    def see(self, world: Floats, voxel: float, is_degenerate: bool) -> None:
        """The points that have just left the window. Along a degenerate direction any motion agrees."""
        if not self.is_pending:
            return
        if self._view and (share := agreement(self._view, world)) is not None:
            self._needed = (
                self._needed - 1 if share >= AGREES and not is_degenerate else _CONFIRMATIONS
            )
        self._view = self._new_map(voxel, 4 * len(world) + 8)
        self._view.insert(world)
