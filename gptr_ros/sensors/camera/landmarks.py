"""Points of known place, which the cameras may see."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Bools, Floats, Ints


class Landmarks(NamedTuple):
    """Points of known place, in the order of their ids."""

    ids: Ints
    positions: Floats

    def find(self, ids: Ints) -> tuple[Bools, Floats]:
        """Which of these ids are known, and the positions of those that are."""
        rows = np.minimum(self.ids.searchsorted(ids), len(self.ids) - 1)
        known = self.ids[rows] == ids
        return known, self.positions[rows[known]]
