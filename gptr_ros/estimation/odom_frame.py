"""REP-105's two frames: corrections go into map → odom, so that odom → base never jumps."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid


class OdomFrame:
    """It begins as the solver's frame, and stays as level as that is. Poses here are in the solver's."""

    def __init__(self) -> None:
        self.solved_T_odom: Floats = np.eye(4)
        self._last: Floats = np.eye(4)

    def revise(self, solved_T_base: Floats) -> None:
        """The estimate of the pose that was last passed to `odom_T_base` is now this."""
        last = self._last
        change = solved_T_base[:3, :3] @ last[:3, :3].T
        turn = rigid.rotation_from_vector(
            [0, 0, np.arctan2(change[1, 0] - change[0, 1], change[0, 0] + change[1, 1])]
        )
        self.solved_T_odom = (
            rigid.transform(turn, solved_T_base[:3, 3] - turn @ last[:3, 3]) @ self.solved_T_odom
        )
        self._last = solved_T_base

    def odom_T_base(self, solved_T_base: Floats) -> Floats:
        self._last = solved_T_base
        return rigid.invert(self.solved_T_odom) @ solved_T_base
