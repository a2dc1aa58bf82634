"""3-vectors and 3×3 matrices as tuples, which compile to registers.

Entries are real or complex; see `so3` for what complex ones mean.
"""

from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.kernels.compiled import inline

Scalar = Any
Vec = tuple[Scalar, Scalar, Scalar]
Mat = tuple[Vec, Vec, Vec]

IDENTITY = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@inline
def add(a: Vec, b: Vec) -> Vec:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def sub(a: Vec, b: Vec) -> Vec:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def scale(s: Scalar, a: Vec) -> Vec:
    return s * a[0], s * a[1], s * a[2]


@inline
def mix(s: Scalar, a: Vec, t: Scalar, b: Vec) -> Vec:
    """s a + t b"""
    return s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2]


@inline
def dot(a: Vec, b: Vec) -> Scalar:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def times(m: Mat, a: Vec) -> Vec:
    """M a"""
    return dot(m[0], a), dot(m[1], a), dot(m[2], a)


@inline
def transpose(m: Mat) -> Mat:
    x, y, z = m
    return (x[0], y[0], z[0]), (x[1], y[1], z[1]), (x[2], y[2], z[2])


@inline
def transposed_times(m: Mat, a: Vec) -> Vec:
    """Mᵀ a"""
    return times(transpose(m), a)


@inline
def product(m: Mat, n: Mat) -> Mat:
    """M N"""
    columns = transpose(n)
    return times(columns, m[0]), times(columns, m[1]), times(columns, m[2])


@inline
def blend(s: float, m: Mat, t: float, n: Mat) -> Mat:
    """s M + t N"""
    return mix(s, m[0], t, n[0]), mix(s, m[1], t, n[1]), mix(s, m[2], t, n[2])


@inline
def hat(a: Vec) -> Mat:
    """The matrix of a × ·"""
    zero = 0.0 * a[0]
    return (zero, -a[2], a[1]), (a[2], zero, -a[0]), (-a[1], a[0], zero)


@inline
def inverse(m: Mat) -> Mat:
    x, y, z = cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1])
    s = 1.0 / dot(m[0], x)
    return transpose((scale(s, x), scale(s, y), scale(s, z)))


@inline
def _indices(row: int, column: int) -> tuple[Any, Any, Any, Any]:
    """Unsigned, which spares each access the test for a negative index."""
    return np.uintp(row), np.uintp(column), np.uintp(column + 1), np.uintp(column + 2)


@inline
def get(array: Floats, row: int, column: int) -> Vec:
    i, x, y, z = _indices(row, column)
    return array[i, x], array[i, y], array[i, z]


@inline
def put(array: Floats, row: int, column: int, a: Vec) -> None:
    i, x, y, z = _indices(row, column)
    array[i, x], array[i, y], array[i, z] = a


@inline
def get_block(array: Floats, row: int, column: int) -> Mat:
    return get(array, row, column), get(array, row + 1, column), get(array, row + 2, column)


@inline
def put_block(array: Floats, row: int, column: int, m: Mat) -> None:
    put(array, row, column, m[0])
    put(array, row + 1, column, m[1])
    put(array, row + 2, column, m[2])
