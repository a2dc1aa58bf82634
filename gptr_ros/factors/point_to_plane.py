"""A LiDAR point, at its own time, lies on a plane of the map."""

import numpy as np

from gptr_ros.arrays import Floats, Floats2, Floats3
from gptr_ros.compiled import kernel
from gptr_ros.geometry.small import cross, dot, get, get_block, put, transposed_times
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.solver.losses import Cauchy


class PointToPlane(Factor):
    """r = n·(R x + p) + d, for points x in the track's frame and planes (n, d) divided by their σ."""

    loss = Cauchy(2.5)

    def __init__(self, times: Floats, points: Floats, planes: Floats, track: int = 0) -> None:
        self.times, self.tracks = times, (track,)
        self._points, self._planes = points, planes

    def evaluate(self, *inputs: Floats) -> Evaluation:
        residuals, by_pose = _evaluate(inputs[0], self._points, self._planes)
        return residuals, [by_pose]


@kernel
def _evaluate(poses: Floats3, points: Floats2, planes: Floats2) -> tuple[Floats2, Floats3]:
    count, rows = len(points), poses.reshape(-1, 3)
    residuals, by_pose = np.empty((count, 1)), np.empty((count, 6))
    for n in range(count):
        point, normal = get(points, n, 0), get(planes, n, 0)
        body_normal = transposed_times(get_block(rows, 4 * n, 0), normal)
        residuals[n, 0] = (
            dot(body_normal, point) + dot(normal, get(rows, 4 * n + 3, 0)) + planes[n, 3]
        )
        put(by_pose, n, 0, cross(point, body_normal))
        put(by_pose, n, 3, normal)
    return residuals, by_pose.reshape(count, 1, 6)
