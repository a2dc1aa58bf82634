"""SO(3): exponential, logarithm, and the right Jacobian J with its first two derivatives.

The same functions serve SE(3), which is SO(3) over the dual numbers θ + ερ: a result A + εB stands
for the 6×6 block [[A, 0], [B, A]]. A complex number with a tiny imaginary part is such a dual
number to machine precision, so `dual` makes one and `dual_part` takes it apart.
"""

import math

import numpy as np

from gptr_ros.geometry.small import Mat, Scalar, Vec, add, cross, dot, mix, scale
from gptr_ros.kernels.compiled import helper, inline

EPSILON = 2.0**-80

Series = tuple[Scalar, Scalar, Scalar, Scalar, Scalar, Scalar, Scalar]

_TAILS = np.array([[1 / math.factorial(2 * k + n) for n in (6, 7)] for k in range(8, -1, -1)])


@inline
def dual(a: Vec, b: Vec) -> Vec:
    """a + εb"""
    x, y, z = scale(EPSILON, b)
    return complex(a[0], x), complex(a[1], y), complex(a[2], z)


@inline
def real_part(a: Vec) -> Vec:
    return a[0].real, a[1].real, a[2].real


@inline
def dual_part(a: Vec) -> Vec:
    return scale(1 / EPSILON, (a[0].imag, a[1].imag, a[2].imag))


@inline
def series(theta: Vec) -> Series:
    """E₁ … E₇, where Eₙ(s) = Σ (−s)ᵏ/(2k + n)! and s = θ·θ.

    With u = |θ|: E₁ = sin u/u, E₂ = (1 − cos u)/u², E₃ = (u − sin u)/u³. The family obeys
    Eₙ = 1/n! − s Eₙ₊₂, which is stable downwards for small s and upwards for large s, and
    dEₙ/ds = (n Eₙ₊₂ − Eₙ₊₁)/2, so no derivative needs a formula of its own.
    """
    s = dot(theta, theta)
    return _downwards(s, 5) if s.real < 0.1 else _large_series(s)


@inline
def _downwards(s: Scalar, terms: int) -> Series:
    e6 = e7 = 0.0 * s
    for k in range(len(_TAILS) - terms, len(_TAILS)):
        e6, e7 = _TAILS[k, 0] - s * e6, _TAILS[k, 1] - s * e7
    e4, e5 = 1 / 24 - s * e6, 1 / 120 - s * e7
    e2, e3 = 1 / 2 - s * e4, 1 / 6 - s * e5
    return 1.0 - s * e3, e2, e3, e4, e5, e6, e7


@helper
def _large_series(s: Scalar) -> Series:
    if s.real < 4.0:
        return _downwards(s, len(_TAILS))
    u, r = np.sqrt(s), 1.0 / s
    e1, e2 = np.sin(u) * u * r, (1.0 - np.cos(u)) * r
    e3, e4 = (1.0 - e1) * r, (1 / 2 - e2) * r
    e5 = (1 / 6 - e3) * r
    return e1, e2, e3, e4, e5, (1 / 24 - e4) * r, (1 / 120 - e5) * r


@inline
def turn(a: Scalar, b: Scalar, theta: Vec, v: Vec) -> Vec:
    """(I + a θ^ + b θ^²) v: Exp(θ) for (E₁, E₂), J(θ) for (−E₂, E₃), and its transpose for (E₂, E₃)."""
    once = cross(theta, v)
    return add(v, mix(a, once, b, cross(theta, once)))


@inline
def _matrix(c: Scalar, h: Vec, x: Vec, p: Vec, y: Vec, q: Vec) -> Mat:
    """c I + h^ + x pᵀ + y qᵀ, the form of every matrix below."""
    return (
        add((c, -h[2], h[1]), mix(x[0], p, y[0], q)),
        add((h[2], c, -h[0]), mix(x[1], p, y[1], q)),
        add((-h[1], h[0], c), mix(x[2], p, y[2], q)),
    )


@inline
def turn_matrix(a: Scalar, b: Scalar, theta: Vec) -> Mat:
    """The matrix of `turn`."""
    (x, y, z), c = scale(a, theta), 1.0 - b * dot(theta, theta)
    return (
        add((c, -z, y), scale(b * theta[0], theta)),
        add((z, c, -x), scale(b * theta[1], theta)),
        add((-y, x, c), scale(b * theta[2], theta)),
    )


@helper
def exp(theta: Vec) -> Mat:
    e = series(theta)
    return turn_matrix(e[0], e[1], theta)


@helper
def right_jacobian(theta: Vec) -> Mat:
    e = series(theta)
    return turn_matrix(-e[1], e[2], theta)


@helper
def quaternion(r: Mat) -> tuple[Vec, float]:
    """The unit quaternion (xyz, w ≥ 0) of a rotation, taken from its largest component."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = r
    trace = xx + yy + zz
    if trace >= max(xx, yy, zz):
        v, w = (zy - yz, xz - zx, yx - xy), 1.0 + trace
    elif xx >= max(yy, zz):
        v, w = (1.0 + 2.0 * xx - trace, xy + yx, xz + zx), zy - yz
    elif yy >= zz:
        v, w = (xy + yx, 1.0 + 2.0 * yy - trace, yz + zy), xz - zx
    else:
        v, w = (xz + zx, yz + zy, 1.0 + 2.0 * zz - trace), yx - xy
    s = math.copysign(1.0 / math.sqrt(dot(v, v) + w * w), w)
    return scale(s, v), s * w


@helper
def log(r: Mat) -> Vec:
    v, w = quaternion(r)
    sine = math.sqrt(dot(v, v))
    return scale(2.0 * math.atan2(sine, w) / sine if sine > 0.0 else 2.0, v)


@inline
def _slopes(e: Series) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """a, b and their derivatives by s, for J = I + a θ^ + b θ^²."""
    return -e[1], e[2], 0.5 * e[2] - e[3], 1.5 * e[4] - 0.5 * e[3]


@helper
def jacobian_gradient(e: Series, theta: Vec, v: Vec) -> Mat:
    """∂(J v)/∂θ, the paper's H₁(θ, v)."""
    a, b, da, db = _slopes(e)
    once = cross(theta, v)
    radial = mix(2.0, mix(da, once, db, cross(theta, once)), -2.0 * b, v)
    return _matrix(b * dot(theta, v), scale(-a, v), scale(b, theta), v, radial, theta)


@helper
def jacobian_rate(e: Series, theta: Vec, w: Vec) -> Mat:
    """dJ/dt while θ moves at the rate w."""
    a, b, da, db = _slopes(e)
    ds = 2.0 * dot(theta, w)
    diagonal = -ds * (b + db * dot(theta, theta))
    skew, radial = mix(a, w, ds * da, theta), mix(b, w, ds * db, theta)
    return _matrix(diagonal, skew, scale(b, theta), w, radial, theta)


@helper
def jacobian_curvature(e: Series, theta: Vec, w: Vec) -> Mat:
    """∂(H₁(θ, w) w)/∂θ"""
    _, b, da, db = _slopes(e)
    de4, de5 = 2.0 * e[5] - 0.5 * e[4], 2.5 * e[6] - 0.5 * e[5]
    dda, ddb = 0.5 * db - de4, 1.5 * de5 - 0.5 * de4
    ds = 2.0 * dot(theta, w)
    once = cross(theta, w)
    twice = cross(theta, once)
    along = add(mix(db * ds, theta, -b, w), mix(2.0 * da, once, 2.0 * db, twice))
    radial = mix(2.0 * ds, mix(dda, once, ddb, twice), 2.0 * db, mix(1.0, cross(w, once), -ds, w))
    diagonal = 0.5 * db * ds * ds + b * dot(w, w)
    return _matrix(diagonal, scale(-da * ds, w), along, w, radial, theta)
