"""A voxel's running moments, and the plane that they make. One voxel is one row of floats."""

import math

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry.small import Mat, Vec, cross, dot, get, mix, put, scale, sub, times
from gptr_ros.kernels.compiled import helper, inline

COUNT, MEAN, SQUARES, PRODUCTS = 0, 1, 4, 7  # the scatter's diagonal, and its yz, zx and xy
FITTED_COUNT, VARIANCE, NORMAL, FIRST_AXIS, SECOND_AXIS = 10, 11, 12, 15, 18
VIEWER = 21  # from where the first point was seen, or NaN
WIDTH = 24

_FEWEST_POINTS = 6
_FLATNESS = 0.1  # the most that thickness² may be of width²
_ROUGHNESS_PENALTY = 10.0


@inline
def add_point(voxels: Floats, v: int, point: Vec) -> None:
    """Welford's update, which loses nothing far from the origin."""
    count = voxels[v, COUNT] = voxels[v, COUNT] + 1.0
    mean = get(voxels, v, MEAN)
    x, y, z = offset = sub(point, mean)
    share = 1.0 - 1.0 / count
    put(voxels, v, MEAN, mix(1.0, mean, 1.0 / count, offset))
    put(voxels, v, SQUARES, mix(1.0, get(voxels, v, SQUARES), share, (x * x, y * y, z * z)))
    put(voxels, v, PRODUCTS, mix(1.0, get(voxels, v, PRODUCTS), share, (y * z, z * x, x * y)))


@helper
def _eigenvalues(c: Mat) -> Vec:
    """Of a symmetric matrix, ascending, from the trigonometric solution of its cubic."""
    mean = (c[0][0] + c[1][1] + c[2][2]) / 3
    x, y, z = sub(c[0], (mean, 0.0, 0.0)), sub(c[1], (0.0, mean, 0.0)), sub(c[2], (0.0, 0.0, mean))
    radius = math.sqrt((dot(x, x) + dot(y, y) + dot(z, z)) / 6) + 1e-30
    angle = math.acos(min(max(dot(x, cross(y, z)) / (2 * radius**3), -1.0), 1.0)) / 3
    high = mean + 2 * radius * math.cos(angle)
    low = mean + 2 * radius * math.cos(angle + 2 * math.pi / 3)
    return low, 3 * mean - high - low, high


@helper
def _eigenvector(c: Mat, value: float) -> Vec:
    x = sub(c[0], (value, 0.0, 0.0))
    y = sub(c[1], (0.0, value, 0.0))
    z = sub(c[2], (0.0, 0.0, value))
    best = cross(x, y)
    for other in cross(y, z), cross(z, x):
        if dot(other, other) > dot(best, best):
            best = other
    return scale(1.0 / math.sqrt(dot(best, best)), best)


@helper
def principal_axes(c: Mat) -> Mat:
    """The eigenvectors of a symmetric matrix, by ascending eigenvalue."""
    nudge = 1e-6 * (c[0][0] + c[1][1] + c[2][2])  # parts equal eigenvalues
    c = c[0], sub(c[1], (0.0, nudge, 0.0)), sub(c[2], (0.0, 0.0, 2 * nudge))
    low, _, high = _eigenvalues(c)
    first, last = _eigenvector(c, low), _eigenvector(c, high)
    return first, cross(last, first), last


@helper
def fit(voxels: Floats, v: int, size: float, noise: float) -> None:
    """Fit the plane. Its variance is that of a point about it, and infinite if there is none.

    Thickness beyond the sensor's noise is shape, not noise: it does not average out over the points
    that meet this plane, so it counts many times over.
    """
    count = voxels[v, FITTED_COUNT] = voxels[v, COUNT]
    voxels[v, VARIANCE] = np.inf
    if count < _FEWEST_POINTS:
        return
    xx, yy, zz = scale(1 / count, get(voxels, v, SQUARES))
    yz, zx, xy = scale(1 / count, get(voxels, v, PRODUCTS))
    c = (xx, xy, zx), (xy, yy, yz), (zx, yz, zz)
    thickness, width, _ = _eigenvalues(c)
    # One scan line with its range noise is a ribbon, flat but facing anywhere.
    if thickness >= _FLATNESS * width or width < max((0.08 * size) ** 2, (1.5 * noise) ** 2):
        return
    normal = _eigenvector(c, thickness)
    # Two in-plane axes, scaled so that they measure distance from the mean in σ.
    first = cross(normal, (1.0, 0.0, 0.0) if abs(normal[0]) < 0.7 else (0.0, 1.0, 0.0))
    first = scale(1 / math.sqrt(dot(first, times(c, first))), first)
    second = cross(normal, times(c, first))
    put(voxels, v, NORMAL, normal)
    put(voxels, v, FIRST_AXIS, first)
    put(voxels, v, SECOND_AXIS, scale(1 / math.sqrt(dot(second, times(c, second))), second))
    # A few points can be thin by luck, so four imagined ones of the sensor's noise join them.
    thickness = (count * thickness + 4 * noise**2) / (count + 1)
    voxels[v, VARIANCE] = (
        thickness + 0.25 * noise**2 + _ROUGHNESS_PENALTY * max(thickness - noise**2, 0.0)
    )


@inline
def leverage(voxels: Floats, v: int, offset: Vec) -> float:
    """The fitted plane's variance at an offset from the mean, as a share of a point's."""
    a, b = dot(get(voxels, v, FIRST_AXIS), offset), dot(get(voxels, v, SECOND_AXIS), offset)
    return float((1.0 + a * a + b * b) / voxels[v, COUNT])
