"""A 2D LiDAR's map, as a map of planes: each point stands for a piece of upright wall."""

from gptr_ros.arrays import Bools, Floats
from gptr_ros.geometry import rigid
from gptr_ros.mapping.voxel_map import ANYWHERE, VoxelMap


class ExtrudedMap(VoxelMap):
    """Its voxels are one layer in the frame of the scan's plane."""

    _extruded = True

    def __init__(self, world_T_plane: Floats, size: float, noise: float, capacity: int) -> None:
        super().__init__(size, noise, capacity)
        self._world_T_plane, self._plane_T_world = world_T_plane, rigid.invert(world_T_plane)

    def insert(self, points: Floats, viewer: Floats = ANYWHERE) -> Bools:
        return super().insert(self._flattened(points), self._flattened(viewer))

    def match(self, points: Floats, slack: Floats, viewer: Floats = ANYWHERE) -> Floats:
        planes = super().match(self._flattened(points), slack, self._flattened(viewer))
        return planes @ self._plane_T_world

    def forget_beyond(self, centre: Floats, radius: float) -> None:
        super().forget_beyond(self._flattened(centre), radius)

    def centroids(self) -> Floats:
        return rigid.apply(self._world_T_plane, super().centroids())

    def _flattened(self, points: Floats) -> Floats:
        return rigid.apply(self._plane_T_world, points) * [1.0, 1.0, 0.0]
