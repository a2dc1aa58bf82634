"""One LiDAR's additions to the local map."""

from gptr_ros.arrays import Floats
from gptr_ros.mapping.local_map import LocalMap

_KNOWN_GROUND = 0.1  # where fewer points than this are new, a third of them keep the map up


class Mapper:
    def __init__(self, local_map: LocalMap) -> None:
        self._map = local_map
        self._novelty = 1.0
        self.last_position: Floats | None = None
        """Of the window's first knot, when it was last looked at."""

    @property
    def has_begun(self) -> bool:
        return self._map.voxels is not None

    @property
    def is_on_known_ground(self) -> bool:
        return self._novelty < _KNOWN_GROUND

    def insert(
        self, time: float, world: Floats, intensities: Floats, voxel_size: float, leads: bool
    ) -> float:
        """Returns the share of the points that fell on new ground."""
        self._novelty = self._map.extend(time, world, intensities, voxel_size, leads)
        return self._novelty

    def follow_correction(self, position: Floats, degenerate_axes: Floats) -> None:
        """A correction along a degenerate direction takes the map with it.

        That direction is known only to a degree or so, and metres along it would otherwise lift the
        body off the map's floor.
        """
        if len(degenerate_axes) and self.last_position is not None:
            along = degenerate_axes.T @ degenerate_axes
            self._map.origin = self._map.origin + along @ (position - self.last_position)
        self.last_position = position
