"""Camera models: projection, its Jacobians and its inverse.

Every model is the same three steps. A lens scales (x, y) by s(x² + y², z); radial-tangential
distortion may follow; focal lengths and the centre make pixels. The kernels read one vector of 16:
fx, fy, cx, cy, the lens's four numbers, and k1, k2, p1, p2, k3, k4, k5, k6.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gptr_ros.arrays import Bools, Floats, Floats1, Floats2, Floats3, Ints
from gptr_ros.geometry.small import Vec, dot, get, put, scale
from gptr_ros.kernels.compiled import helper, inline, kernel

_PINHOLE, _EQUIDISTANT, _DOUBLE_SPHERE, _EXTENDED, _OMNI = range(5)
_SLOTS = [
    "fx",
    "fy",
    "cx",
    "cy",
    ".",
    ".",
    ".",
    ".",
    "k1",
    "k2",
    "p1",
    "p2",
    "k3",
    "k4",
    "k5",
    "k6",
]
MODELS = {  # the lens, the names of its own numbers, and how many of distortion may follow
    "radtan": (_PINHOLE, (), 8),
    "equidistant": (_EQUIDISTANT, ("k1", "k2", "k3", "k4"), 0),
    "ds": (_DOUBLE_SPHERE, ("xi", "alpha"), 0),
    "eucm": (_EXTENDED, ("alpha", "beta"), 0),
    "omni": (_OMNI, ("xi",), 8),
}


@dataclass(frozen=True, eq=False)
class CameraModel:
    """`intrinsics` are fx, fy, cx, cy, the lens's own numbers, and then any distortion."""

    kind: str
    intrinsics: Floats
    width: int
    height: int

    @property
    def lens(self) -> int:
        return MODELS[self.kind][0]

    @cached_property
    def slots(self) -> Ints:
        """Where each of the intrinsics stands among the kernels' 16."""
        own = 4 + len(MODELS[self.kind][1])
        return np.concatenate([np.arange(own), 8 + np.arange(len(self.intrinsics) - own)])

    @property
    def names(self) -> list[str]:
        return [MODELS[self.kind][1][i - 4] if 4 <= i < 8 else _SLOTS[i] for i in self.slots]

    @cached_property
    def packed(self) -> Floats:
        packed = np.zeros(16)
        packed[self.slots] = self.intrinsics
        return packed

    @cached_property
    def pixels_per_radian(self) -> float:
        """At the centre."""
        return float(self.jacobians(np.array([[0, 0, 1.0]]))[1][0, 0, 0])

    def with_intrinsics(self, intrinsics: Floats) -> "CameraModel":
        return replace(self, intrinsics=intrinsics)

    def project(self, points: Floats) -> Floats:
        """Pixels, or NaN for a point that the lens cannot see."""
        return self.jacobians(points)[0]

    def jacobians(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Pixels, and their Jacobians by the point and by the intrinsics."""
        rows = _project(self.lens, self.packed, np.ascontiguousarray(points))
        return rows[..., PIXEL], rows[..., :3], rows[..., BY_INTRINSICS + self.slots]

    def unproject(self, pixels: Floats) -> Floats:
        """Unit rays, or NaN for a pixel that no ray reaches."""
        pixels = np.ascontiguousarray(pixels, dtype=float)
        return _unproject(self.lens, self.packed, self.pixels_per_radian, pixels)

    def contains(self, pixels: Floats, margin: float = 0.0) -> Bools:
        corner = np.array([self.width, self.height]) - 1 - margin
        return np.asarray(((pixels >= margin) & (pixels <= corner)).all(axis=-1))


PIXEL, BY_INTRINSICS, WIDTH = 3, 4, 20  # columns of a projection; the first three are by the point


@inline
def _lens(lens: int, k: Floats, q: float, z: float) -> tuple[float, float, float, float, float]:
    """s, and its derivatives by q = x² + y², by z and by the lens's first two numbers."""
    if lens == _EQUIDISTANT:
        r = math.sqrt(q + 1e-14 * z * z)
        angle, inverse = math.atan2(r, z), 1 / (q + z * z)
        t = angle * angle
        bent = angle * (1 + t * (k[4] + t * (k[5] + t * (k[6] + t * k[7])))) / r
        slope = 1 + t * (3 * k[4] + t * (5 * k[5] + t * (7 * k[6] + t * 9 * k[7])))
        by_q = (slope * z * inverse - bent) / (2 * r * r)
        return (
            bent if slope > 0 else np.nan,
            by_q,
            -slope * inverse,
            angle * t / r,
            angle * t * t / r,
        )
    # The others divide by a depth.
    depth, by_q, by_z, first, second = z, 0.0, 1.0, 0.0, 0.0
    if lens == _OMNI:
        d = math.sqrt(q + z * z)
        depth, by_q, by_z, first = z + k[4] * d, k[4] / (2 * d), 1 + k[4] * z / d, d
    elif lens == _EXTENDED:
        d = math.sqrt(k[5] * q + z * z)
        depth, first, second = k[4] * d + (1 - k[4]) * z, d - z, k[4] * q / (2 * d)
        by_q, by_z = k[4] * k[5] / (2 * d), k[4] * z / d + 1 - k[4]
    elif lens == _DOUBLE_SPHERE:
        near = math.sqrt(q + z * z)
        lifted = k[4] * near + z
        far = math.sqrt(q + lifted * lifted)
        slope = k[5] * lifted / far + 1 - k[5]
        depth, first, second = k[5] * far + (1 - k[5]) * lifted, slope * near, far - lifted
        by_q, by_z = k[5] / (2 * far) + slope * k[4] / (2 * near), slope * (1 + k[4] * z / near)
    # Past the angle at which the image folds back on itself, by_z changes its sign.
    s = 1 / depth if depth > 0 and by_z > 0 else np.nan
    return s, -s * s * by_q, -s * s * by_z, -s * s * first, -s * s * second


@inline
def _distort(
    k: Floats, x: float, y: float, out: Floats
) -> tuple[float, float, float, float, float]:
    """The distorted point and its symmetric Jacobian. Writes the columns of the eight coefficients."""
    t, p1, p2, at = x * x + y * y, k[10], k[11], BY_INTRINSICS + 8
    below = 1 / (1 + t * (k[13] + t * (k[14] + t * k[15])))
    radial = (1 + t * (k[8] + t * (k[9] + t * k[12]))) * below
    slope = (
        2
        * below
        * (
            k[8]
            + t * (2 * k[9] + 3 * t * k[12])
            - radial * (k[13] + t * (2 * k[14] + 3 * t * k[15]))
        )
    )
    a, b, c = t * below, t * t * below, t * t * t * below
    for column, gain in (
        (0, a),
        (1, b),
        (4, c),
        (5, -radial * a),
        (6, -radial * b),
        (7, -radial * c),
    ):
        out[0, at + column], out[1, at + column] = k[0] * x * gain, k[1] * y * gain
    out[0, at + 2], out[1, at + 2] = k[0] * 2 * x * y, k[1] * (t + 2 * y * y)
    out[0, at + 3], out[1, at + 3] = k[0] * (t + 2 * x * x), k[1] * 2 * x * y
    if radial <= 0 or radial + slope * t <= 0:
        radial = np.nan
    return (
        radial * x + 2 * p1 * x * y + p2 * (t + 2 * x * x),
        radial * y + 2 * p2 * x * y + p1 * (t + 2 * y * y),
        radial + slope * x * x + 2 * p1 * y + 6 * p2 * x,
        slope * x * y + 2 * p1 * x + 2 * p2 * y,
        radial + slope * y * y + 6 * p1 * y + 2 * p2 * x,
    )


@helper
def project(lens: int, k: Floats, point: Vec, out: Floats) -> None:
    """Fill the 2 × WIDTH array `out`, which starts as zeros and may be reused."""
    x, y, z = point
    s, by_q, by_z, first, second = _lens(lens, k, x * x + y * y, z)
    u, v, uu, uv, vv = s * x, s * y, 1.0, 0.0, 1.0
    if lens in (_PINHOLE, _OMNI):
        u, v, uu, uv, vv = _distort(k, u, v, out)
    step = (
        second / first if lens == _EQUIDISTANT and first > 0 else 0.0
    )  # its terms are a power series
    for row, (value, by_x, by_y) in enumerate(((u, uu, uv), (v, uv, vv))):
        by_s = k[row] * (by_x * x + by_y * y)
        put(
            out,
            row,
            0,
            (
                k[row] * s * by_x + 2 * by_s * by_q * x,
                k[row] * s * by_y + 2 * by_s * by_q * y,
                by_s * by_z,
            ),
        )
        out[row, PIXEL] = k[row] * value + k[2 + row]
        out[row, BY_INTRINSICS + row], out[row, BY_INTRINSICS + 2 + row] = value, 1.0
        out[row, BY_INTRINSICS + 4] = by_s * first
        put(out, row, BY_INTRINSICS + 5, scale(by_s * second, (1.0, step, step * step)))


@kernel
def _project(lens: int, k: Floats1, points: Floats2) -> Floats3:
    rows = np.zeros((len(points), 2, WIDTH))
    for n in range(len(points)):
        project(lens, k, get(points, n, 0), rows[n])
    return rows


@kernel
def _unproject(lens: int, k: Floats1, focal: float, pixels: Floats2) -> Floats2:
    """Newton's method on the stereographic plane, from the ray that a pinhole would give."""
    rays, out = np.full((len(pixels), 3), np.nan), np.zeros((2, WIDTH))
    for n in range(len(pixels)):
        a, b = (pixels[n, 0] - k[2]) / focal, (pixels[n, 1] - k[3]) / focal * k[0] / k[1]
        shrink = 1 / (1 + math.sqrt(1 + a * a + b * b))
        a, b = a * shrink, b * shrink
        da, db = a, b
        for _ in range(40):
            ray = 2 * a, 2 * b, 1 - a * a - b * b
            project(lens, k, ray, out)
            du, dv = pixels[n, 0] - out[0, PIXEL], pixels[n, 1] - out[1, PIXEL]
            if math.isnan(du):  # past the edge: take back half of the last step
                da, db = da / 2, db / 2
                a, b = a - da, b - db
            elif du * du + dv * dv < 1e-16:
                put(rays, n, 0, scale(1 / math.sqrt(dot(ray, ray)), ray))
                break
            else:
                ua, ub = out[0, 0] - a * out[0, 2], out[0, 1] - b * out[0, 2]
                va, vb = out[1, 0] - a * out[1, 2], out[1, 1] - b * out[1, 2]
                determinant = 2 * (ua * vb - ub * va)
                da, db = (vb * du - ub * dv) / determinant, (ua * dv - va * du) / determinant
                a, b = a + da, b + db
    return rays
