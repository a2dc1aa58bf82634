"""A LiDAR point, at its own time, lies on a plane of the map."""

import math
from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3, Ints1
from gptr_ros.factors.square_root import square_root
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
from gptr_ros.kernels.compiled import inline, kernel
from gptr_ros.solver.factor import Evaluation, Factor, Parameter, Rows
from gptr_ros.solver.losses import Cauchy, Loss
from gptr_ros.trajectory.bins import Bins, moved, parabola
from gptr_ros.trajectory.curve import Curve

LOSS_SCALE = 2.5  # σ, of the Cauchy loss
_WIDTH = 8  # of a row: by the turn, by the shift and by the offset, and the residual


class PointToPlane(Factor):
    """r = n·(R x + p) + d, for points x in the track's frame and planes (n, d) divided by their σ.

    With an `offset`, each point is first brought that much nearer to the LiDAR's `origin`.
    """

    loss: Loss = Cauchy(LOSS_SCALE)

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


class BinnedPointToPlane(PointToPlane):
    """The same cost, linearized as if each bin of a few milliseconds were one rigid scan.

    Every point keeps its own pose and its own weight. Only its Jacobian is taken at its bin's middle, so
    that the bin's points sum to seven rows before the chain rule makes each row 36 numbers wide.
    """

    def condensed(self, curves: Sequence[Curve], values: Sequence[Floats]) -> Rows:
        bins, offset = Bins.of(curves[self.tracks[0]], self.times), values[0][0] if values else 0.0
        measured = self.times, self._points, self._planes, self._origin
        roots, cost = _condense(*bins, *measured, bool(values), offset)
        roots = roots[:, : 6 + len(values)]
        jacobians = [roots[..., :6], roots[..., 6:7]][: 1 + len(values)]
        middles = bins.nodes[:, 1].copy(), [bins.poses[1::3].copy()]
        return Rows(*middles, roots[..., -1], jacobians, np.ones(len(roots)), cost)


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
    residuals = np.empty((count, 1))
    by_pose = np.empty((count, 6))
    by_offset = np.empty((count, 1, 1))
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


@kernel
def _condense(
    firsts: Ints1,
    nodes: Floats2,
    poses: Floats3,
    at: Floats1,
    points: Floats2,
    planes: Floats2,
    origin: Floats1,
    has_offset: bool,
    offset: float,
) -> tuple[Floats3, float]:
    """For each bin, rows U with UᵀU = Σ w [J r]ᵀ[J r] in all but the last entry; and the cost."""
    roots, gram = np.zeros((len(nodes), _WIDTH - 1, _WIDTH)), np.empty((_WIDTH, _WIDTH))
    rows = np.zeros((len(points), _WIDTH))
    logs, product = 0.0, 1.0  # one logarithm serves many points
    for b in range(len(nodes)):
        pose = parabola(poses, b)
        middle = nodes[b, 1]
        rate = 1 / (nodes[b, 2] - nodes[b, 1] + 1e-12)
        for n in range(firsts[b], firsts[b + 1]):
            point, normal, by_offset = get(points, n, 0), get(planes, n, 0), 0.0
            if has_offset:
                ray = _ray(point, origin)
                point = mix(1.0, point, -offset, ray)
                by_offset = -dot(transposed_times(pose[0], normal), ray)
            world = moved(pose, (at[n] - middle) * rate, point)
            residual = dot(normal, world) + planes[n, 3]
            ratio = 1 + residual * residual * (1 / LOSS_SCALE**2)
            root, product = 1 / math.sqrt(ratio), product * ratio
            if product > 1e100:
                logs, product = logs + math.log(product), 1.0
            by_shift = scale(root, normal)
            put(rows, n, 0, transposed_times(pose[0], cross(sub(world, pose[3]), by_shift)))
            put(rows, n, 3, by_shift)
            rows[n, 6], rows[n, 7] = root * by_offset, root * residual
        own = rows[firsts[b] : firsts[b + 1]]
        np.dot(own.T, own, gram)
        square_root(gram, roots[b])
    return roots, LOSS_SCALE**2 * (logs + math.log(product)) / 2
