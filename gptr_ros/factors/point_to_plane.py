"""A LiDAR point, at its own time, lies on a plane of the map."""

import math

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3
from gptr_ros.compiled import inline, kernel
from gptr_ros.geometry.small import (
    Vec,
    cross,
    dot,
    get,
    get_block,
    mix,
    put,
    scale,
    sub,
    transposed_times,
)
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.solver.losses import Cauchy, Loss


class PointToPlane(Factor):
    """r = n·(R x + p) + d, for points x in the track's frame and planes (n, d) divided by their σ.

    With an `offset`, each point is first brought that much nearer to the LiDAR's `origin`.
    """

    loss: Loss = Cauchy(2.5)

    def __init__(
        self,
        times: Floats,
        points: Floats,
        planes: Floats,
        track: int = 0,
        offset: Parameter | None = None,
        origin: Floats | None = None,
    ) -> None:
        self.times, self.tracks = times, (track,)
        self.parameters = (offset,) if offset and offset.free else ()
        self._points, self._planes = points, planes
        self._origin = np.zeros(3) if origin is None else origin.copy()

    def evaluate(self, *inputs: Floats) -> Evaluation:
        poses, *offset = inputs
        residuals, *jacobians = _evaluate(
            poses,
            self._points,
            self._planes,
            self._origin,
            bool(offset),
            offset[0][0] if offset else 0.0,
        )
        return residuals, jacobians[: len(inputs)]


@inline
def _ray(point: Vec, origin: Floats) -> Vec:
    ray = sub(point, (origin[0], origin[1], origin[2]))
    return scale(1 / math.sqrt(dot(ray, ray)), ray)


@kernel
def shortened(points: Floats2, origin: Floats1, offset: float) -> Floats2:
    nearer = np.empty_like(points)
    for n in range(len(points)):
        point = get(points, n, 0)
        put(nearer, n, 0, mix(1.0, point, -offset, _ray(point, origin)))
    return nearer


@kernel
def _evaluate(
    poses: Floats3,
    points: Floats2,
    planes: Floats2,
    origin: Floats1,
    has_offset: bool,
    offset: float,
) -> tuple[Floats2, Floats3, Floats3]:
    count, rows = len(points), poses.reshape(-1, 3)
    residuals, by_pose, by_offset = (
        np.empty((count, 1)),
        np.empty((count, 6)),
        np.empty((count, 1, 1)),
    )
    for n in range(count):
        point, normal = get(points, n, 0), get(planes, n, 0)
        body_normal = transposed_times(get_block(rows, 4 * n, 0), normal)
        if has_offset:
            ray = _ray(point, origin)
            point, by_offset[n, 0, 0] = mix(1.0, point, -offset, ray), -dot(body_normal, ray)
        residuals[n, 0] = (
            dot(body_normal, point) + dot(normal, get(rows, 4 * n + 3, 0)) + planes[n, 3]
        )
        put(by_pose, n, 0, cross(point, body_normal))
        put(by_pose, n, 3, normal)
    return residuals, by_pose.reshape(count, 1, 6), by_offset
