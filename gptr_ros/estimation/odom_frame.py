"""REP-105's two frames: corrections go into map → odom, so that odom → base never jumps."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid


class OdomFrame:
    """It begins as the map's frame, and stays level."""

    def __init__(self) -> None:
        self.map_T_odom: Floats = np.eye(4)
        self._last: Floats = np.eye(4)

    def revise(self, map_T_base: Floats) -> None:
        """The estimate of the pose that was last passed to `odom_T_base` is now this."""
        change = map_T_base[:3, :3] @ self._last[:3, :3].T
        turn = rigid.rotation_from_vector(
            [0, 0, np.arctan2(change[1, 0] - change[0, 1], change[0, 0] + change[1, 1])]
        )
        self.map_T_odom = (
            rigid.transform(turn, map_T_base[:3, 3] - turn @ self._last[:3, 3]) @ self.map_T_odom
        )
        self._last = map_T_base

    def odom_T_base(self, map_T_base: Floats) -> Floats:
        self._last = map_T_base
        return rigid.invert(self.map_T_odom) @ map_T_base
