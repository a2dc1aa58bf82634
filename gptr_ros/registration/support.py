"""How far the stationary cloud bears a registration out."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.registration.spline import Warp
from gptr_ros.registration.surface import Surface, evenly

_MOST_POINTS, _SLICES = 20_000, 20
_LEAST_FACING = 0.003  # of a slice, within 66° of its loosest direction


class Support(NamedTuple):
    overlap: float
    degenerate: list[tuple[float, float]]


def support(warp: Warp, times: Floats, points: Floats, surface: Surface) -> Support:
    """The share of points that lie on the surface, and the spans of time in which it lets them slide."""
    rows, patches = evenly(points, max(min(len(points) // 2, _MOST_POINTS), 30)), surface.patches
    distances, found = surface.nearest(warp.apply(times[rows], points[rows]), patches.spacing)
    near = np.isfinite(distances)
    normals = patches.normals[found[near]] * np.sqrt(patches.flatness[found[near], None])
    edges = np.linspace(*warp.span, min(_SLICES, len(normals) // 100 + 1) + 1)
    degenerate = [
        _is_blind(own) for own in np.split(normals, times[rows[near]].searchsorted(edges[1:-1]))
    ]
    changes = edges[np.flatnonzero(np.diff([0, *degenerate, 0]))].tolist()
    return Support(float(near.mean()), list(zip(changes[::2], changes[1::2], strict=True)))


def _is_blind(normals: Floats) -> bool:
    """Planes are counted, not summed: the noise in thousands of normals adds up to a hold that is not there."""
    loosest = np.linalg.eigh(normals.T @ normals)[1][:, 0]
    return bool(np.count_nonzero(np.abs(normals @ loosest) > 0.4) <= _LEAST_FACING * len(normals))
