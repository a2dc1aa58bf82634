"""Where in a map a cloud might lie, by correlating their occupancy at every heading."""

from collections.abc import Iterator

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid

_MOST_CELLS = 600_000
_FINEST_CELL = 0.5
_PEAKS_A_HEADING = 3


def likely_ups(normals: Floats) -> list[Floats]:
    """For a cloud with no gravity: both senses of the three directions that most surfaces face."""
    ups, tries = list[Floats](), normals[:: len(normals) // 200 + 1]
    while len(ups) < 6 and len(normals) > 20:
        alignment = normals @ tries.T
        best = (np.abs(alignment) > 0.985).sum(axis=0).argmax()
        up = np.where(np.abs(alignment[:, best]) > 0.985, np.sign(alignment[:, best]), 0) @ normals
        if not up.any():
            break
        ups += [up, -up]
        normals = normals[np.abs(alignment[:, best]) < 0.9]
    return ups


class PlaceSearch:
    def __init__(self, samples: Floats, reach: float) -> None:
        """`reach` is how far clouds extend from their middle."""
        low, high = np.quantile(samples, [0.001, 0.999], axis=0)
        extent = (
            high - low + np.minimum(reach, np.array([1, 1, 0.5]) * (high - low) + 2)
        )  # against wrapping round
        self._cell = max(float(np.cbrt(extent.prod() / _MOST_CELLS)), _FINEST_CELL)
        self._corner = (low + high - extent) / 2
        self._shape = [
            scipy.fft.next_fast_len(int(cells) + 2, real=True) for cells in extent / self._cell
        ]
        inside = ((samples >= low - self._cell) & (samples <= high + self._cell)).all(axis=1)
        occupied = self._grid(samples[inside] - self._corner, None) > 0
        near = np.maximum(
            occupied, 0.5 * scipy.ndimage.maximum_filter(occupied, 3, mode="wrap")
        ).astype(np.float32)
        self._spectrum = scipy.fft.rfftn(near)

    def promising(self, points: Floats, normals: Floats, ups: list[Floats]) -> list[Floats]:
        """Of `likely_ups`, those that a few headings do not already rule out. They cannot tell up from down."""
        scores = [max(score for score, _ in self.candidates(points, normals, up, 12)) for up in ups]
        of_axes = np.repeat(np.reshape(scores, (-1, 2)).max(axis=1), 2)
        return [up for up, score in zip(ups, of_axes, strict=True) if score > 0.75 * max(scores)]

    def candidates(
        self, points: Floats, normals: Floats, up: Floats, headings: int = 0
    ) -> Iterator[tuple[float, Floats]]:
        """Scores up to one, each with its map_T_cloud. Floors fit everywhere, so they count less."""
        level, middle = rigid.level(up), np.median(points, axis=0)
        weights = 1 - 0.7 * (normals @ level[2]) ** 2
        radius = np.median(np.linalg.norm(points - middle, axis=1))
        headings = headings or int(np.clip(2 * np.pi * radius / self._cell / 2, 36, 90))
        for yaw in np.linspace(0, 2 * np.pi, headings, endpoint=False):
            rotation = rigid.rotation_from_vector([0, 0, yaw]) @ level
            cloud = self._grid(
                (points - middle) @ rotation.T + self._cell / 2, weights / weights.sum()
            )
            scores = scipy.fft.irfftn(self._spectrum * scipy.fft.rfftn(cloud).conj(), self._shape)
            for _ in range(_PEAKS_A_HEADING):
                peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
                place = self._corner + (peak + 0.5) * self._cell
                yield (
                    float(scores[tuple(peak)]),
                    rigid.transform(rotation, place - rotation @ middle),
                )
                scores[tuple(slice(max(index - 3, 0), index + 4) for index in peak)] = 0

    def _grid(self, offsets: Floats, weights: Floats | None) -> Floats:
        cells = np.ravel_multi_index(
            tuple(np.floor(offsets / self._cell).astype(np.int64).T), self._shape, mode="wrap"
        )
        return (
            np.bincount(cells, weights, int(np.prod(self._shape)))
            .reshape(self._shape)
            .astype(np.float32)
        )
