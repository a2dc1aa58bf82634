"""A link is a tag with one anchor, or with a pair of them. This numbers links and keeps their books."""

from collections import defaultdict
from typing import Any

import numpy as np

from gptr_ros.arrays import Bools, Floats, Ints


class Links:
    """Anchors are given by their row in the anchor table. A two-way link has the same one twice."""

    def __init__(self, anchor_ids: Ints, several_tags: bool) -> None:
        self._ids = anchor_ids.tolist()
        self._size = len(anchor_ids)
        self._several_tags = several_tags
        self._sums: dict[int, Floats] = defaultdict(lambda: np.zeros(4))  # count, rejected, Σr, Σr²

    def number(self, tags: Ints, anchors: Ints, references: Ints) -> Ints:
        return (tags * self._size + anchors) * self._size + references

    def anchors(self, links: Ints) -> Ints:
        return links // self._size % self._size

    def signs(self, links: Ints) -> Floats:
        """(N, anchors): how each anchor's distance enters each measurement."""
        anchors = self.anchors(links)
        references = links % self._size
        unit = np.eye(self._size)
        return unit[anchors] - (anchors != references)[:, None] * unit[references]

    def add(self, links: Ints, residuals: Floats, rejected: Bools) -> None:
        unique, index = np.unique(links, return_inverse=True)
        kept = np.where(rejected, 0.0, residuals)
        sums = np.column_stack(
            [
                np.bincount(index, column)
                for column in (np.ones(len(links)), rejected, kept, kept**2)
            ]
        )
        for link, row in zip(unique.tolist(), sums, strict=True):
            self._sums[link] += row

    def table(self) -> list[dict[str, Any]]:
        """Each link's rejected share, and the residuals of the measurements that were kept."""
        rows = []
        for link, (count, rejected, total, squares) in sorted(self._sums.copy().items()):
            (tag, anchor), reference = divmod(link // self._size, self._size), link % self._size
            name = str(self._ids[anchor])
            if anchor != reference:
                name += f" − {self._ids[reference]}"
            kept = max(count - rejected, 1)
            row = {
                "anchors": f"tag {tag}: {name}" if self._several_tags else name,
                "count": int(count),
                "rejected_share": rejected / count,
            }
            rows.append(row | {"mean_m": total / kept, "rms_m": np.sqrt(squares / kept)})
        return rows
