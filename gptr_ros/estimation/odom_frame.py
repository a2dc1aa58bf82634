"""REP-105's two frames: corrections go into map → odom, so that odom → base never jumps."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid

_EASING = 0.5  # seconds in which most of a correction is taken up
_SPEEDS = 0.5, 4.0  # m/s, the least and the most at which that is done
_RATES = np.radians(20), np.radians(200)  # the same, a second


class OdomFrame:
    """It begins as the solver's frame, and stays as level as that is. Poses here are in the solver's.

    What a revision of the estimate does not leave in `solved_T_odom` is eased in over the next poses.
    """

    def __init__(self) -> None:
        self.solved_T_odom: Floats = np.eye(4)
        self._shown: Floats | None = None
        self._turn: Floats = np.zeros(3)  # both lead from the estimate to what is shown
        self._shift: Floats = np.zeros(3)

    def revise(self, solved_T_base: Floats, for_good: bool) -> None:
        """The estimate of the pose that was last passed to `odom_T_base` is now this.

        `for_good` moves the frame by the change of heading and position, so that the base does not feel it.
        """
        if (shown := self._shown) is None:
            return
        if for_good:
            change = solved_T_base[:3, :3] @ shown[:3, :3].T
            turn = rigid.rotation_from_vector(
                [0, 0, np.arctan2(change[1, 0] - change[0, 1], change[0, 0] + change[1, 1])]
            )
            self.solved_T_odom = rigid.transform(turn, solved_T_base[:3, 3] - turn @ shown[:3, 3])
        estimate = rigid.invert(self.solved_T_odom) @ solved_T_base
        self._turn = rigid.vector_from_rotation(shown[:3, :3] @ estimate[:3, :3].T)
        self._shift = shown[:3, 3] - estimate[:3, 3]

    def odom_T_base(self, solved_T_base: Floats, seconds: float) -> Floats:
        """The next pose, this long after the last."""
        self._turn = _eased(self._turn, seconds, _RATES)
        self._shift = _eased(self._shift, seconds, _SPEEDS)
        pose = rigid.invert(self.solved_T_odom) @ solved_T_base
        if self._turn.any():
            pose[:3, :3] = rigid.rotation_from_vector(self._turn) @ pose[:3, :3]
        pose[:3, 3] += self._shift
        self._shown = pose
        return pose

    def forget_base(self) -> None:
        """The next pose is of another frame on the body."""
        self._shown, self._turn, self._shift = None, np.zeros(3), np.zeros(3)


def _eased(rest: Floats, seconds: float, rates: tuple[float, float]) -> Floats:
    size = float(np.linalg.norm(rest))
    step = seconds * min(max(size / _EASING, rates[0]), rates[1])
    return rest * (1 - step / size) if size > step else np.zeros(3)
