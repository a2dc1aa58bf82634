"""Whether undistortion does harm, as it does to clouds that a driver has undistorted already.

Each point then misses its plane in the direction that it was moved in.
"""

import math

from gptr_ros.arrays import Floats2
from gptr_ros.geometry.small import add, dot, get, get_block, sub, times
from gptr_ros.kernels.compiled import kernel
from gptr_ros.sensors.lidar.scan_match import ON_ITS_PLANE, ScanMatch, residual

_FADING = 0.9  # of the sums, a scan
_HARMFUL, _SIGNIFICANT = 0.03, 3.0  # the share of that move that is left as a residual, and its σ


class UndistortionMonitor:
    def __init__(self) -> None:
        self._products = self._squares = 0.0

    @property
    def is_harmful(self) -> bool:
        return self._products > _HARMFUL * self._squares + _SIGNIFICANT * math.sqrt(self._squares)

    def add(self, scan: ScanMatch) -> None:
        products, squares = _sums(scan.rows["planes"], scan.world, scan.rows["points"], scan.pose)
        self._products = _FADING * self._products + products
        self._squares = _FADING * self._squares + squares


@kernel
def _sums(planes: Floats2, world: Floats2, points: Floats2, pose: Floats2) -> tuple[float, float]:
    """Of residual × move and of move², where the move is from the place that the middle `pose` gives a point."""
    rotation, position = get_block(pose, 0, 0), (pose[0, 3], pose[1, 3], pose[2, 3])
    products = squares = 0.0
    for n in range(len(planes)):
        as_instant = add(times(rotation, get(points, n, 0)), position)
        move = dot(get(planes, n, 0), sub(get(world, n, 0), as_instant))
        move = min(max(move, -ON_ITS_PLANE), ON_ITS_PLANE)
        products += move * min(max(residual(planes, world, n), -ON_ITS_PLANE), ON_ITS_PLANE)
        squares += move * move
    return products, squares
