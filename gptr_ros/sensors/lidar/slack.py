"""Coarse-to-fine data association.

Each point's σ is widened by its *slack*: how far it may still be from where it belongs. That is the
prediction's uncertainty in an update's first round, and then a share of the point's last move. Rounds
of matching and solving go on until the slack is gone. A point that was never matched has infinite slack.
"""

import math

import numpy as np

from gptr_ros.arrays import Floats1, Floats2, Floats3
from gptr_ros.geometry.small import dot, get, get_block, sub, times
from gptr_ros.kernels.compiled import kernel

_WIDEST = 2  # voxels; beyond that the map's cells hold no plane to reach for
_MOSTLY_SLACK = 0.7  # the share of a point's σ from which the slack outweighs the noise
_STILL_LOOSE = 0.15  # the share of such points at which another round is worth its time


@kernel
def predict(
    slack: Floats1, at: Floats1, points: Floats2, knots: Floats1, covariances: Floats3, voxel: float
) -> None:
    """New points get the σ of the predicted poses, whose covariances are the knots'. The others get none."""
    k = 0
    for n in range(len(at)):
        if slack[n] < np.inf:
            slack[n] = 0.0
            continue
        while k < len(knots) - 2 and at[n] > knots[k + 1]:
            k += 1
        share, turn, shift = min((at[n] - knots[k]) / (knots[k + 1] - knots[k]), 1.0), 0.0, 0.0
        for j, weight in (k, 1 - share), (k + 1, share):
            c = covariances[j]
            turn += weight * max(abs(c[0, 0]), abs(c[1, 1]), abs(c[2, 2]))
            shift += weight * max(abs(c[3, 3]), abs(c[4, 4]), abs(c[5, 5]))
        point = get(points, n, 0)
        slack[n] = min(math.sqrt(abs(shift + turn * dot(point, point))), _WIDEST * voxel)


@kernel
def tighten(slack: Floats1, world: Floats2, matched_at: Floats2, observed: Floats2) -> None:
    """`observed` projects a move on the directions that the surfaces show, in its lower right block."""
    projector = get_block(observed, 3, 3)
    for n in range(len(slack)):
        moved = times(projector, sub(get(world, n, 0), get(matched_at, n, 0)))
        slack[n] = max(math.sqrt(dot(moved, moved)) / 2, slack[n] / 4)


@kernel
def has_converged(slack: Floats1, planes: Floats2) -> bool:
    loose = matched = 0
    for n in range(len(slack)):
        normal = get(planes, n, 0)
        loose += slack[n] ** 2 * dot(normal, normal) > _MOSTLY_SLACK**2
        matched += planes[n, 3] != 0
    return loose <= _STILL_LOOSE * matched
