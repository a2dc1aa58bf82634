"""A motion as a B-spline of Gibbs vectors, in which matched points are linear.

With R = (I + G)⁻¹(I − G) and G = [g]×, the relation s = R m + t becomes s − m = (s + m) × g + ť, where
ť = (I + G) t. A control pose is (g, ť), for points that are measured from a common centre.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from typing_extensions import Self

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid


@dataclass(frozen=True)
class Warp:
    """It acts after the rigid `start`, so that only what is left of a turn has to stay clear of 180°."""

    span: tuple[float, float]
    order: int
    controls: Floats
    centre: Floats
    start: Floats

    @property
    def knots(self) -> Floats:
        steps = np.arange(1 - self.order, len(self.controls) + 1) / (
            len(self.controls) - self.order + 1
        )
        return self.span[0] + steps * (self.span[1] - self.span[0])

    def basis(self, times: Floats) -> Any:
        """Sparse, with a row a time and a column a control pose."""
        return BSpline.design_matrix(
            np.clip(times, *self.span), self.knots, self.order - 1, extrapolate=True
        )

    def values(self, times: Floats) -> Floats:
        return BSpline(self.knots, self.controls, self.order - 1)(np.clip(times, *self.span))

    def centred(self, points: Floats) -> Floats:
        """Moving points, as the linear system takes them."""
        return rigid.apply(self.start, points) - self.centre

    def apply(self, times: Floats, points: Floats) -> Floats:
        values, own = self.values(times), self.centred(points)
        return (
            _solve_cayley(values[:, :3], own - np.cross(values[:, :3], own) + values[:, 3:])
            + self.centre
        )

    def poses(self, times: Floats) -> Floats:
        """(N, 4, 4)"""
        return self.poses_from(self.values(times))

    def poses_from(self, values: Floats) -> Floats:
        poses = np.tile(np.eye(4), (len(values), 1, 1))
        rotations = rigid.rotation_from_quat(
            np.column_stack([-values[:, :3], np.ones(len(values))])
        )
        poses[:, :3, :3] = rotations
        poses[:, :3, 3] = (
            _solve_cayley(values[:, :3], values[:, 3:]) + self.centre - rotations @ self.centre
        )
        return poses @ self.start

    def covariances(self, times: Floats, of_controls: Floats) -> Floats:
        """(N, 6, 6): of each pose's turn, R Exp(δθ), and of its shift."""
        values, poses = self.values(times), self.poses(times)
        g, unit = values[:, :3], np.eye(3)
        inverse = np.linalg.inv(unit + rigid.hat(g))
        # With δR = −(I + G)⁻¹ δG (I + R), a point m goes to s, and δs = (I + G)⁻¹ ((s + m) × δg + δť).
        ends = poses[:, :3, 3] + self.start[:3, 3] - 2 * self.centre
        by_values = np.zeros((len(times), 6, 6))
        in_world = -2 * (unit - rigid.hat(g)) / (1 + (g**2).sum(axis=1))[:, None, None]
        by_values[:, :3, :3] = np.swapaxes(poses[:, :3, :3], 1, 2) @ in_world
        by_values[:, 3:, :3], by_values[:, 3:, 3:] = inverse @ rigid.hat(ends), inverse
        basis, count = self.basis(times).toarray(), len(self.controls)
        blocks = of_controls.reshape(count, 6, count, 6)
        own = np.einsum("na,nb,aibj->nij", basis, basis, blocks, optimize=True)
        return by_values @ own @ np.swapaxes(by_values, 1, 2)

    def on_basis(self, order: int, count: int) -> Self:
        """The nearest motion that another basis can make."""
        other = replace(self, order=order, controls=np.zeros((count, 6)))
        times = np.linspace(*self.span, 8 * count)
        controls = np.linalg.lstsq(other.basis(times).toarray(), self.values(times), rcond=None)[0]
        return replace(other, controls=controls)


def _solve_cayley(g: Floats, v: Floats) -> Floats:
    """(I + G)⁻¹ v"""
    along, size = np.einsum("ni,ni->n", g, v)[:, None], np.einsum("ni,ni->n", g, g)[:, None]
    return (v - np.cross(g, v) + g * along) / (1 + size)
