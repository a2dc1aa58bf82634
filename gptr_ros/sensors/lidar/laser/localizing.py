"""A fixed 2D LiDAR in a floor plan, as in AMCL's place. The plan's walls are upright, so it fixes x, y and heading."""

from collections.abc import Callable

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.mapping.floor_localization import FloorLocalizer
from gptr_ros.mapping.floor_plan import FloorPlan
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.mapping.localization import Surfaces, Verdict
from gptr_ros.sensors.lidar.laser.planar import PlanarLidar
from gptr_ros.sensors.lidar.localizing import Hint, InPriorMap
from gptr_ros.sensors.lidar.settings import LidarSettings

_SEARCHED = 15.0  # metres round the robot, within which the plan's walls help to place a scan


class LocalizingPlanarLidar(InPriorMap, PlanarLidar):
    _least_share = 0.45  # furnished rooms have some wall near a third of any points
    _sure_share = 0.85  # one corridor's walls fit most of another's
    _longest_wait_after_fix = 8.0
    _memory_after_fix = 5.0  # a few scans, however sparse

    def __init__(
        self,
        name: str,
        settings: LidarSettings,
        local_map: LocalMap,
        plan: FloorPlan,
        live: bool,
        base_T_lidar: Callable[[], Floats | None],
    ) -> None:
        """The robot's base, if its place is known, tells which side is up and where a grid's floor is."""
        super().__init__(name, settings, local_map, live)
        self._plan, self._localizer, self._base_T_lidar = plan, FloorLocalizer(plan), base_T_lidar

    def _prior_planes(self, points: Floats, slack: Floats, viewer: Floats) -> Floats:
        return self._plan.match(points, slack, viewer)

    def _rays(self) -> Floats:
        """With the plan's walls, a scan is also placed where it faces what this run has not seen."""
        own = super()._rays()
        if self.world_T_solved is None or not self.in_prior_map or not len(own):
            return own
        world_T_plane = self.world_T_solved @ rigid.transform(np.eye(3), self.map.origin)
        world_T_plane = world_T_plane @ self._world_T_plane
        walls = self._plan.around(rigid.apply(world_T_plane, np.append(own[-1, 1], 0)), _SEARCHED)
        walls = rigid.apply(rigid.invert(world_T_plane), walls)[:, :2]
        return np.concatenate([own, np.stack([walls, walls], axis=1)])

    def _search_for(
        self, cloud: Surfaces, position: Floats, hint: Hint | None
    ) -> Callable[[], Verdict]:
        known, localizer = self.world_T_solved, self._localizer
        level_T_solved = self._level_T_solved(position) if known is None else known
        level = Surfaces(
            rigid.apply(level_T_solved, cloud.points), cloud.normals @ level_T_solved[:3, :3].T
        )

        def search() -> Verdict:
            if hint:
                pivot = rigid.apply(level_T_solved, hint[1])
                guess = _flattened(hint[0] @ rigid.invert(level_T_solved), pivot)
                verdict = localizer.near(level, guess, pivot)
            elif known is None:
                verdict = localizer.anywhere(level)
            else:
                verdict = localizer.again(level, rigid.apply(known, position))
            return verdict._replace(map_T_cloud=verdict.map_T_cloud @ level_T_solved)

        return search

    def _level_T_solved(self, position: Floats) -> Floats:
        """A frame with z up, in which the scans have the height that they have in the plan."""
        base_T_lidar, up = self._base_T_lidar(), self._world_T_plane[:3, 2]
        if base_T_lidar is None:
            base_T_lidar = np.eye(4)
        imu = self.platform.imu
        upwards = up @ imu.level[2] if imu and imu.senses_gravity else base_T_lidar[2, 2]
        level = rigid.level(np.copysign(1, upwards) * up)
        height = base_T_lidar[2, 3] if self._plan.height is None else self._plan.height
        return rigid.transform(level, [0, 0, height - level[2] @ position])


def _flattened(pose: Floats, pivot: Floats) -> Floats:
    """The move in the plane that takes the pivot where this pose does."""
    turn = rigid.rotation_from_vector([0, 0, np.arctan2(pose[1, 0], pose[0, 0])])
    return rigid.transform(turn, (rigid.apply(pose, pivot) - turn @ pivot) * [1, 1, 0])
