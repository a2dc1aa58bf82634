"""Array types. Those that name a rank are C-contiguous and give compiled kernels their signature."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Pixels = NDArray[np.uint8]

Floats1 = Annotated[Floats, "float64[::1]"]
Floats2 = Annotated[Floats, "float64[:, ::1]"]
Floats3 = Annotated[Floats, "float64[:, :, ::1]"]
Ints1 = Annotated[Ints, "int64[::1]"]
Ints2 = Annotated[Ints, "int64[:, ::1]"]
Bools1 = Annotated[Bools, "boolean[::1]"]

Se3 = Annotated[bool | None, "se3"]
"""True, or else None. Numba drops branches by type alone, and so compiles a kernel for one group at a time."""

NS_PER_S = 1_000_000_000


def median(values: Floats) -> float:
    """For the few numbers that are judged at every update, where `np.median` takes ten times as long."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def norms(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("ni,ni->n", vectors, vectors))
