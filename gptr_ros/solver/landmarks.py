"""Points that are estimated beside the trajectory, for as long as they are in view.

A landmark is (a, b, ρ): the point (a, b, 1)/ρ of an anchor frame, usually the camera that first saw
it. Anchors ride on the problem's first knot, so moving the whole world changes none of these numbers,
and no prior on them can come to know where the world is or which way it faces.

A *step* of a landmark is against the world all the same. That keeps the first knot out of every later
interval's block; `riding` is the matrix between the two.
"""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.geometry import rigid


class Landmarks(NamedTuple):
    keys: Ints = np.zeros(0, np.int64)
    columns: Ints = np.zeros((0, 3), np.int64)  # among the problem's values
    anchors: Floats = np.zeros((0, 4, 4))  # knot_T_anchor

    def rows_of(self, keys: Ints) -> Ints:
        order = np.argsort(self.keys)
        return order[self.keys.searchsorted(keys, sorter=order)]

    def points(self, values: Floats, world_T_knot: Floats) -> tuple[Floats, Floats]:
        """Homogeneous, in the world, so that infinity is no special case; and their Jacobians."""
        anchors = world_T_knot @ self.anchors
        by_values = anchors[..., [0, 1, 3]]
        return anchors[..., 2] + (by_values @ values[self.columns, None])[..., 0], by_values

    def riding(self, values: Floats, world_T_knot: Floats) -> Floats:
        """(values, 6): how the values change when the knot moves and the points stay."""
        riding = np.zeros((len(values), 6))
        if len(self.keys):
            own, local = values[self.columns], self.points(values, np.eye(4))[0]
            by_local = np.concatenate([np.tile(np.eye(3, 2), (len(own), 1, 1)), -own[..., None]], 2)
            by_local = by_local @ np.swapaxes(self.anchors[:, :3, :3], 1, 2)
            riding[self.columns, :3] = by_local @ rigid.hat(local[:, :3])
            riding[self.columns, 3:] = -local[:, 3:, None] * by_local @ world_T_knot[:3, :3].T
        return riding

    def growth(self, values: Floats, centre: Floats) -> Floats:
        """How the values change as the scene grows about a point on the knot, by the logarithm of its scale."""
        own, growth = values[self.columns], np.zeros(len(values))
        origins = ((self.anchors[:, None, :3, 3] - centre) @ self.anchors[:, :3, :3])[:, 0]
        growth[self.columns] = own[:, 2:] * (origins * [1, 1, 0] - own * origins[:, 2:] - [0, 0, 1])
        return growth

    def handed_over(self, world_T_old: Floats, world_T_new: Floats) -> "Landmarks":
        """The same points on another knot."""
        return self._replace(anchors=rigid.invert(world_T_new) @ world_T_old @ self.anchors)
