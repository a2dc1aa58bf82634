"""Many measurements that share a pose, as the few rows that say the same."""

import math

from gptr_ros.arrays import Floats
from gptr_ros.kernels.compiled import helper

_RANK_TOLERANCE = 1e-11  # the share of a diagonal entry below which a pivot is only rounding


@helper
def square_root(gram: Floats, root: Floats) -> None:
    """The leading rows of Cholesky's upper factor, into zeros. A direction that is left free keeps its zeros."""
    for i in range(len(root)):
        for j in range(i, len(gram)):
            total = gram[i, j]
            for k in range(i):
                total -= root[k, i] * root[k, j]
            if j == i and total <= _RANK_TOLERANCE * gram[i, i]:
                break
            root[i, j] = math.sqrt(total) if j == i else total / root[i, i]
