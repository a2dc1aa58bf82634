"""One point a voxel, of a cloud that need not fit in memory. It waits on disk, sorted into blocks of space."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from gptr_ros.arrays import Ints
from gptr_ros.disk import Record, Spool
from gptr_ros.io.files.clouds import Records
from gptr_ros.tables.point_files import coordinates

_BLOCK_BITS = 8  # a block is 256 voxels wide, and its surfaces have some 100,000
_AT_ONCE = 200_000  # points


def one_a_voxel(parts: Iterable[Records], size: float) -> Iterator[Records]:
    """Each voxel keeps its first point or, if any has a colour, the first of those."""
    spool, blocks = Spool(1), defaultdict[tuple[int, ...], list[Record]](list)
    for batch in _batches(parts):
        places = _cells(batch, size) >> _BLOCK_BITS
        order = np.lexsort(places.T)
        for rows in np.split(order, np.flatnonzero(np.diff(places[order], axis=0).any(axis=1)) + 1):
            spool.append([_thinned(batch[rows], size)])
            blocks[tuple(places[rows[0]])].append(spool.records[-1])
    for records in blocks.values():
        kept: list[Records] = []
        for batch in _batches(record.read()[0] for record in records):
            kept = [_thinned(np.concatenate([*kept, batch]), size)]
        yield from kept


def _batches(parts: Iterable[Records]) -> Iterator[Records]:
    waiting, count = [], 0
    for part in parts:
        waiting.append(part)
        if (count := count + len(part)) >= _AT_ONCE:
            yield np.concatenate(waiting)
            waiting, count = [], 0
    if count:
        yield np.concatenate(waiting)


def _cells(points: Records, size: float) -> Ints:
    return np.floor(coordinates(points) / size).astype(np.int64)


def _thinned(block: Records, size: float) -> Records:
    keys = (_cells(block, size) % (1 << _BLOCK_BITS)) @ (1 << _BLOCK_BITS * np.arange(3))
    order = np.argsort(~block["is_coloured"], kind="stable")
    return block[order[np.unique(keys[order], return_index=True)[1]]]
