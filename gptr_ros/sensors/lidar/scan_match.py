"""A scan as it lies on the map, and what follows from that: how well it fits, and where it pulls.

A match is a plane (n, d) divided by its σ, so that n·x + d is a whitened residual. No match is four zeros.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2
from gptr_ros.factors.point_to_plane import LOSS_SCALE
from gptr_ros.geometry.small import IDENTITY, Mat, Vec, cross, dot, get, mix, put, scale, sub
from gptr_ros.kernels.compiled import inline, kernel
from gptr_ros.mapping.planes import principal_axes
from gptr_ros.sensors.timeline import Timeline, scattered
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

Match = Callable[[Floats, Floats], Floats]
"""From world points and their slack, which is the σ of their place, to their matches."""

FACING = 0.65  # the cosine from which a surface counts as facing a direction
JUDGED = 400  # points of a scan by which its fit is measured
ON_ITS_PLANE = 3.0  # σ
_FEWEST = 40  # points that meet the map, below which a scan is of new ground and proves nothing


@dataclass(frozen=True)
class ScanMatch:
    """The newest points of all LiDARs after a round of matching."""

    rows: Timeline
    world: Floats
    curve: Curve
    match: Match
    voxel: float

    @property
    def end(self) -> float:
        return float(self.rows.times[-1])

    @cached_property
    def pose(self) -> Floats:
        """At the scan's middle."""
        return pose_at(self.curve, middle_of(self.rows))

    @cached_property
    def overlap(self) -> float:
        """The share of the points that have a plane."""
        return int(np.count_nonzero(self.rows["planes"][:, 3])) / len(self.rows)

    @cached_property
    def fits(self) -> dict[int, float]:
        """By track, the `fit` of each LiDAR that meets the map."""
        tracks = self.rows["tracks"]
        parts = {0: self.world}
        if tracks.any():
            parts = {track: self.world[tracks == track] for track in np.unique(tracks).tolist()}
        shares = {track: fit(part, self.match, self.voxel) for track, part in parts.items()}
        return {track: share for track, share in shares.items() if share is not None}

    def shift(self, planes: Floats) -> tuple[Floats, Floats]:
        """From where the scan lies to where it fits these planes, free to turn; and the covariance of that."""
        sample, step = np.sort(self.world[:: len(self.world) // 100 + 1], axis=0), np.zeros(6)
        for _ in range(2):
            gram = _normal_equations(planes, self.world, sample[len(sample) // 2], step)
            covariance = np.linalg.inv(gram[:6, :6])
            step = -covariance @ gram[:6, 6]
        return step[:3], covariance[:3, :3]


def fit(world: Floats, match: Match, voxel: float, judged: int = JUDGED) -> float | None:
    """Of the points that are near a plane of the map, the share that lie on one. None if few are near a plane.

    Each direction that the planes face counts alike, since the ground fits many a wrong pose.
    """
    world = world.compress(scattered(len(world), judged / len(world)), axis=0)
    slack = np.zeros(len(world))
    share = _fit(match(world, slack), match(world, slack + voxel / 3), world)
    return None if math.isnan(share) else share


class ResidualSummary(NamedTuple):
    residuals: Floats
    """Of the points that have a plane."""
    misfit: float
    """About one for a good fit. Points without a plane count against it."""
    sharpness: float
    """The mean density of the points at their planes. Thin planes that are met closely make it high."""

    @classmethod
    def of(cls, planes: Floats, world: Floats) -> "ResidualSummary":
        return cls(*_summarize(planes, world))


def residuals_of(planes: Floats, world: Floats) -> Floats:
    return np.einsum("ni,ni->n", planes[:, :3], world) + planes[:, 3]


def middle_of(rows: Timeline) -> float:
    return float(rows.times[0] + rows.times[-1]) / 2


def pose_at(curve: Curve, time: float) -> Floats:
    return state.pose_of(curve.poses(np.array([time]))[0])


@inline
def residual(planes: Floats, world: Floats, n: int) -> float:
    return float(dot(get(planes, n, 0), get(world, n, 0)) + planes[n, 3])


@inline
def _with_outer(scatter: Mat, weight: float, v: Vec) -> Mat:
    return (
        mix(1.0, scatter[0], weight * v[0], v),
        mix(1.0, scatter[1], weight * v[1], v),
        mix(1.0, scatter[2], weight * v[2], v),
    )


@kernel
def weakest_directions(planes: Floats2, held: Floats1) -> tuple[Floats2, Floats1, int]:
    """The two directions that the planes face least, the share that faces each, and the count of planes.

    A unit vector that is `held` counts as faced by as many planes again. Zeros hold nothing.
    """
    scatter, count, axis = IDENTITY, 0, (held[0], held[1], held[2])
    for n in range(len(planes)):
        if planes[n, 3] != 0:
            normal = get(planes, n, 0)
            scatter, count = _with_outer(scatter, 1 / dot(normal, normal), normal), count + 1
    axes = principal_axes(_with_outer(scatter, float(count), axis))
    weakest, shares = np.empty((2, 3)), np.empty(2)
    for k in range(2):
        facing = count * (abs(dot(axes[k], axis)) > FACING)
        for n in range(len(planes)):
            normal = get(planes, n, 0)
            facing += dot(axes[k], normal) ** 2 > FACING**2 * dot(normal, normal)
        put(weakest, k, 0, axes[k])
        shares[k] = facing / (max(count, 1) * (1 + dot(axis, axis)))
    return weakest, shares, count


@kernel
def _fit(tight: Floats2, wide: Floats2, world: Floats2) -> float:
    """`tight` was matched with no slack. It is left with the plane that counts, and a 1 where the point is on it."""
    scatter, count = IDENTITY, 0
    for n in range(len(world)):
        is_on = tight[n, 3] != 0 and abs(residual(tight, world, n)) < ON_ITS_PLANE
        normal = get(tight if is_on else wide, n, 0)
        put(tight, n, 0, normal)
        tight[n, 3] = is_on
        scatter, count = _with_outer(scatter, 1.0, normal), count + (dot(normal, normal) > 0)
    axes, on_plane, near = principal_axes(scatter), 0.0, 0.0
    for k in range(3):
        facing = explained = 0.0
        for n in range(len(world)):
            normal = get(tight, n, 0)
            others = max(abs(dot(normal, axes[(k + 1) % 3])), abs(dot(normal, axes[(k + 2) % 3])))
            if abs(dot(normal, axes[k])) > others:
                facing, explained = facing + 1, explained + tight[n, 3]
        on_plane += explained / (facing + _FEWEST)
        near += facing / (facing + _FEWEST)
    return on_plane / near if count >= _FEWEST else math.nan


@kernel
def _summarize(planes: Floats2, world: Floats2) -> tuple[Floats1, float, float]:
    residuals, count, squares, density = np.empty(len(planes)), 0, 0.0, 0.0
    for n in range(len(planes)):
        if planes[n, 3] != 0:
            residuals[count] = own = residual(planes, world, n)
            normal, count = get(planes, n, 0), count + 1
            squares += own * own
            density += math.sqrt(dot(normal, normal)) * math.exp(-own * own / 2)
    misfit = 2 * math.sqrt(squares / (count + 1)) + 2 * (1 - count / len(planes)) ** 2
    return residuals[:count], misfit, density / len(planes)


@kernel
def _normal_equations(planes: Floats2, world: Floats2, pivot: Floats1, step: Floats1) -> Floats2:
    """[J r]ᵀ W [J r] of a shift and a turn, with a unit prior on each. The weights are those after the `step`."""
    rows, gram = np.empty((len(planes), 7)), np.empty((7, 7))
    shift, turn = (step[0], step[1], step[2]), (step[3], step[4], step[5])
    for n in range(len(planes)):
        normal, before = get(planes, n, 0), residual(planes, world, n)
        by_turn = cross(sub(get(world, n, 0), (pivot[0], pivot[1], pivot[2])), normal)
        after = before + dot(normal, shift) + dot(by_turn, turn)
        root = 1 / math.sqrt(1 + (after / LOSS_SCALE) ** 2)
        put(rows, n, 0, scale(root, normal))
        put(rows, n, 3, scale(root, by_turn))
        rows[n, 6] = root * before
    np.dot(rows.T, rows, gram)
    for i in range(6):
        gram[i, i] += 1.0
    return gram
