"""Recognize a place from above: correlate what stands upright in a cloud with what does in a map, at every heading.

It needs no full circle of view and no direction of travel, and it gives rival places with their scores.
"""

from collections.abc import Iterator

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid

_FINEST_CELL = 0.25
_SURROUNDINGS = 4.0  # cells of σ; clutter that is dense everywhere is no match for a wall
_PEAKS_A_HEADING, _PEAK_WIDTH = 3, 3


def standing_columns(points: Floats, cell: float) -> Floats:
    """For a map without normals: those of its points that have others well above or below them."""
    cells = np.floor((points[:, :2] - points[:, :2].min(axis=0)) / cell).astype(np.int64)
    _, columns = np.unique(cells[:, 0] << 24 | cells[:, 1], return_inverse=True)
    lowest = np.full(columns.max() + 1, np.inf)
    np.minimum.at(lowest, columns, points[:, 2])
    return points[points[:, 2] > lowest[columns] + cell]


class BirdsEye:
    def __init__(self, upright: Floats, reach: float, side: int) -> None:
        """`upright` are a level map's points, and `reach` is how far clouds extend from their middle."""
        low, high = np.quantile(upright[:, :2], [0.002, 0.998], axis=0)
        extent = high - low + reach  # against wrapping round
        self.cell = max(float(np.sqrt(extent.prod())) / side, _FINEST_CELL)
        self._corner = (low + high - extent) / 2
        self._shape = [scipy.fft.next_fast_len(int(n) + 2, real=True) for n in extent / self.cell]
        inside = ((upright[:, :2] >= self._corner) & (upright[:, :2] < self._corner + extent)).all(
            axis=1
        )
        occupied = self._image(upright[inside, :2] - self._corner)
        near = np.maximum(occupied, 0.5 * scipy.ndimage.maximum_filter(occupied, 3, mode="wrap"))
        self._spectrum = scipy.fft.rfft2(
            near - scipy.ndimage.gaussian_filter(near, _SURROUNDINGS, mode="wrap")
        )

    def candidates(
        self, upright: Floats, heading: float = 0.0, within: float = np.pi
    ) -> Iterator[tuple[float, Floats]]:
        """Scores up to one, each with its map_T_cloud but for the height. Headings lie `within` radians of one."""
        middle = np.median(upright, axis=0) * [1, 1, 0]
        step = self.cell / max(
            float(np.median(np.linalg.norm((upright - middle)[:, :2], axis=1))), self.cell
        )
        step = float(np.clip(1.5 * step, 0.03, 0.15))
        for yaw in heading + step * np.arange(
            -(count := int(min(within, np.pi) / step + 0.5)), count + 1
        ):
            rotation = rigid.rotation_from_vector([0, 0, yaw])
            image = self._image(((upright - middle) @ rotation.T)[:, :2] + self.cell / 2)
            scores = scipy.fft.irfft2(
                self._spectrum * scipy.fft.rfft2(image / image.sum()).conj(), self._shape
            )
            for _ in range(_PEAKS_A_HEADING):
                peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
                place = np.append(self._corner + (peak + 0.5) * self.cell, 0.0)
                yield (
                    float(scores[tuple(peak)]),
                    rigid.transform(rotation, place - rotation @ middle),
                )
                scores[
                    tuple(slice(max(i - _PEAK_WIDTH, 0), i + _PEAK_WIDTH + 1) for i in peak)
                ] = -1

    def _image(self, offsets: Floats) -> Floats:
        image = np.zeros(self._shape, np.float32)
        image[tuple((np.floor(offsets / self.cell).astype(np.int64) % self._shape).T)] = 1
        return image


def lift_onto(points: Floats, others: Floats, cell: float) -> float:
    """The commonest height of the `others` above the points that they share a column with."""
    tree = scipy.spatial.cKDTree(others[:, :2], balanced_tree=False)
    few = points[:: len(points) // 400 + 1]
    distances, rows = tree.query(few[:, :2], 4, distance_upper_bound=2 * cell)
    lifts = (others[:, 2].take(rows, mode="clip") - few[:, 2:])[np.isfinite(distances)]
    if not len(lifts):
        return 0.0
    lifts.sort()
    neighbours = lifts.searchsorted(lifts + cell / 4) - lifts.searchsorted(lifts - cell / 4)
    return float(lifts[neighbours.argmax()])
