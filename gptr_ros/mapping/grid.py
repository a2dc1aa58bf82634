"""Voxel keys, a hash table over them, and voxel thinning.

The grid stands at an odd angle to the world. Walls and floors tend to be parallel to the world's
axes, and one that lay along a voxel face would be split in two by its own noise.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from gptr_ros.arrays import Floats, Floats2, Ints, Ints1, Ints2
from gptr_ros.geometry import rigid
from gptr_ros.geometry.small import Vec, get, times
from gptr_ros.kernels.compiled import inline, kernel

Cell = tuple[int, int, int]
_Ranks = Annotated[NDArray[np.uint16], "uint16[::1]"]
_Slots = Annotated[NDArray[np.uint32], "uint32[::1]"]

EMPTY = 0
_GRID_R_WORLD = tuple(map(tuple, rigid.rotation_from_vector([0.47, -0.31, 0.39]).tolist()))
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴/φ


@inline
def cell_of(point: Vec, per_metre: float) -> Cell:
    x, y, z = times(_GRID_R_WORLD, point)  # type: ignore[arg-type]
    return (
        math.floor((x + 0.37) * per_metre),
        math.floor((y + 0.61) * per_metre),
        math.floor((z + 0.19) * per_metre),
    )


@inline
def key_of(cell: Cell, shift: int, tag: int) -> int:
    """The key of the voxel 2^shift cells wide that holds a cell. Keys repeat every 2¹⁹ voxels."""
    mask = (1 << 19) - 1
    x, y, z = (cell[0] >> shift) & mask, (cell[1] >> shift) & mask, (cell[2] >> shift) & mask
    return (1 << 62) | (tag & 31) << 57 | x << 38 | y << 19 | z


@inline
def scramble(value: int) -> int:
    """Fibonacci hashing, to 32 bits."""
    return int(np.int64(np.uint64(value) * _SCRAMBLE >> np.uint64(32)))


@inline
def home(table: NDArray[np.integer], key: int) -> int:
    """The row at which the search for a key begins."""
    return scramble(key ^ key >> 29) & len(table) - 1


@inline
def probe(table: Ints, key: int) -> int:
    """The row that holds a key in its first column, or else the empty row where it belongs."""
    row, mask = home(table, key), len(table) - 1
    while table[row, 0] != key and table[row, 0] != EMPTY:
        row = (row + 1) & mask
    return row


def thin(points: Floats, size: float) -> Ints:
    """Indices, ascending, of one point in each occupied voxel.

    It is an arbitrary one. The first would crowd the choice into the start of the scan.
    """
    table = np.zeros((1 << (len(points) * 3 // 2).bit_length(), 2), np.int64)
    return _thin(points, 1 / size, table)


def thin_roughly(points: Floats, size: float) -> Ints:
    """As `thin`, several times as fast. Voxels whose hashes collide share one point, which costs a few in a hundred."""
    table = np.zeros(1 << (2 * len(points)).bit_length(), np.uint16)
    slots = np.empty(len(points), np.uint32)
    return _thin_roughly(points, 1 / size, table, slots)


@kernel
def _thin_roughly(points: Floats2, per_metre: float, table: _Ranks, slots: _Slots) -> Ints1:
    """Each point draws a rank, and each slot keeps its highest. No branch depends on the data."""
    for n in range(len(points)):
        key = key_of(cell_of(get(points, n, 0), per_metre), 0, 0)
        slots[n] = home(table, key)
    for n in range(len(points)):
        table[slots[n]] = max(table[slots[n]], _rank(n, slots[n]))
    kept, count = np.empty(len(points), np.int64), 0
    for n in range(len(points)):
        kept[count] = n
        count += table[slots[n]] == _rank(n, slots[n])
    return kept[:count]


@inline
def _rank(n: int, slot: int) -> int:
    return scramble(n ^ int(slot) << 20) >> 16


@kernel
def _thin(points: Floats2, per_metre: float, table: Ints2) -> Ints1:
    kept = np.zeros(len(points), np.bool_)
    for n in range(len(points)):
        key = key_of(cell_of(get(points, n, 0), per_metre), 0, 0)
        row = probe(table, key)
        if table[row, 0] == EMPTY or scramble(n ^ key) < scramble(table[row, 1] ^ key):
            if table[row, 0] != EMPTY:
                kept[table[row, 1]] = False
            table[row, 0], table[row, 1], kept[n] = key, n, True
    return np.nonzero(kept)[0]
