"""The LiDARs' additions to the local map, and to the maps of loop closure."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, norms
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.mapping.localization import Surfaces
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

_KEPT = 1.5  # the map's radius, in the LiDARs' ranges
_LEAST_REACH = 30.0  # metres, the least of those
_KNOWN_GROUND = 0.1  # where fewer points than this are new, a third of them keep the map up


class Sighting(NamedTuple):
    """Matched surfaces, and when and from where they were seen."""

    time: float
    position: Floats
    surfaces: Surfaces

    @classmethod
    def of(cls, curve: Curve, times: Floats, world: Floats, planes: Floats) -> "Sighting":
        (rows,) = planes[:, 3].nonzero()
        time = float(times[rows[len(rows) // 2]])
        position = curve.poses(np.array([time]))[0, state.POSITION]
        return cls(
            time, position, Surfaces.facing(position, world.take(rows, 0), planes.take(rows, 0))
        )


class Mapper:
    def __init__(self, local_map: LocalMap) -> None:
        self._map = local_map
        self._novelty, self._reach = 1.0, _LEAST_REACH
        self._forgot_at: Floats = np.full(3, np.nan)
        self.last_position: Floats | None = None
        """Of the window's first knot, when it was last looked at."""

    @property
    def has_begun(self) -> bool:
        return self._map.voxels is not None

    @property
    def is_on_known_ground(self) -> bool:
        return self._novelty < _KNOWN_GROUND

    def insert(
        self, time: float, world: Floats, intensities: Floats, voxel_size: float, viewer: Floats
    ) -> float:
        """Returns the share of the points that lately fell on new ground."""
        self._novelty = self._map.extend(time, world, intensities, voxel_size, viewer)
        return self._novelty

    def forget_what_is_behind(self, position: Floats, world: Floats) -> None:
        """Met again after a long way round, a place would lie where the drift has left it, and jolt the estimate."""
        self._reach = max(self._reach, float(norms(world[::20] - position).max()))
        if self._map.voxels and not np.linalg.norm(position - self._forgot_at) < self._reach / 2:
            self._map.forget_beyond(position, _KEPT * self._reach)
            self._forgot_at = position

    def follow_correction(self, position: Floats, degenerate_axes: Floats) -> None:
        """A correction along a degenerate direction takes the map with it.

        That direction is known only to a degree or so, and metres along it would otherwise lift the
        body off the map's floor.
        """
        if len(degenerate_axes) and self.last_position is not None:
            along = degenerate_axes.T @ degenerate_axes
            self._map.origin = self._map.origin + along @ (position - self.last_position)
        self.last_position = position
