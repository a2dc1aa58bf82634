"""A smooth path through some seconds of ranges or TDoAs, with no IMU and no good guess.

Positions on a grid are the unknowns, so the normal equations are banded. The Cauchy loss closes in
from a width at which nothing is an outlier, which finds the majority's answer from almost any start.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from gptr_ros.arrays import Bools, Floats, Floats1, Floats2, Ints1
from gptr_ros.geometry.small import get, mix
from gptr_ros.kernels.compiled import kernel
from gptr_ros.sensors.replay import STEP, grid_over
from gptr_ros.sensors.uwb.multilateration import range_residuals, residual_at
from gptr_ros.sensors.uwb.noise import REST_WORTH

_ACCELERATION = 0.7  # m/s²/√Hz
_INDEPENDENT = 15.0  # measurements a second, at the most, whose errors differ
_AT_REST = 1e-3  # metres of σ between two positions
_DAMPING = 0.05  # 1/m²
_BAND = 7


class Path(NamedTuple):
    times: Floats
    positions: Floats

    def at(self, times: Floats) -> Floats:
        return np.column_stack([np.interp(times, self.times, axis) for axis in self.positions.T])


def closing_in(wide: float, narrow: float) -> list[float]:
    """Widths of the loss, an iteration each."""
    count = max(int(np.ceil(np.log(wide / narrow) / np.log(1.35))), 1)
    return [*np.geomspace(wide, narrow, count), narrow, narrow]


class PathFit:
    def __init__(self, times: Floats, geometry: Floats, resting: Bools | None = None) -> None:
        """`geometry` has multilateration's rows, and `resting` says of each step of the grid whether the body stood."""
        self.times, self.geometry = times, np.ascontiguousarray(geometry)
        self.grid = grid_over(times[0], times[-1])
        steps = (times - self.grid[0]) / STEP
        self._cells = np.minimum(steps.astype(np.int64), len(self.grid) - 2)
        self._shares = steps - self._cells
        self.resting = np.zeros(len(self.grid) - 1, bool) if resting is None else resting
        counts = np.bincount(self._cells, minlength=len(self.resting))
        worth = np.minimum(_INDEPENDENT * STEP / np.maximum(counts, 1), 1.0)
        self.weights = (worth * rest_worth(self.resting, STEP))[self._cells]
        self._prior = _smoothness(self.resting)

    def solve(self, guess: Floats, widths: Sequence[float]) -> Path:
        positions = np.broadcast_to(guess, (len(self.grid), 3)).copy()
        for width in widths:
            band, gradient = _normal_equations(
                self.geometry, self._cells, self._shares, self.weights, positions, width
            )
            band[::3] += np.repeat(self._prior, 3, axis=1)
            band[0] += _DAMPING
            gradient += _banded_product(self._prior, positions)
            step = solveh_banded(band, gradient.ravel(), lower=True, check_finite=False)
            positions -= step.reshape(-1, 3)
        return Path(self.grid, positions)

    def residuals(self, path: Path) -> Floats:
        """Predicted less measured."""
        return range_residuals(self.geometry, path.at(self.times))

    def best_of(self, rivals: Sequence[Path], width: float) -> Path:
        """Each rival where it fits best, over two seconds or so, joined and solved again."""
        window = np.hanning(min(round(4 / STEP), len(self.resting)) + 2)[1:-1]
        losses = [self.weights * np.log1p((self.residuals(path) / width) ** 2) for path in rivals]
        costs = [np.bincount(self._cells, loss, len(self.resting)) for loss in losses]
        choice = np.argmin([np.convolve(cost, window, "same") for cost in costs], axis=0)
        stacked = np.array([path.positions for path in rivals])
        joined = stacked[np.append(choice, choice[-1]), np.arange(len(self.grid))]
        return self.solve(joined, closing_in(2 * width, width))


def rest_worth(resting: Bools, step: float) -> Floats:
    """For steps of so many seconds: the weight of their measurements, which is one in motion."""
    runs = np.cumsum(np.diff(resting, prepend=False))
    seconds = step * np.bincount(runs)[runs]
    return np.where(resting, np.minimum(REST_WORTH / seconds, 1.0), 1.0)


def _smoothness(resting: Bools) -> Floats:
    """The prior's information on one axis, as its diagonal and the two below it."""
    band, bend = np.zeros((3, len(resting) + 1)), 1.5 / (_ACCELERATION**2 * STEP**3)
    for weights, stencil in (
        (np.full(len(resting) - 1, bend), (1, -2, 1)),
        (resting / _AT_REST**2, (1, -1)),
    ):
        for i, one in enumerate(stencil):
            for j, other in enumerate(stencil[i:]):
                band[j, i : i + len(weights)] += one * other * weights
    return band


def _banded_product(band: Floats, vectors: Floats) -> Floats:
    product = band[0, :, None] * vectors
    for k in 1, 2:
        product[k:] += band[k, :-k, None] * vectors[:-k]
        product[:-k] += band[k, :-k, None] * vectors[k:]
    return product


@kernel
def _normal_equations(
    rows: Floats2, cells: Ints1, shares: Floats1, weights: Floats1, positions: Floats2, width: float
) -> tuple[Floats2, Floats2]:
    band, gradient = np.zeros((_BAND, positions.size)), np.zeros_like(positions)
    for n in range(len(rows)):
        k, s = cells[n], shares[n]
        place = mix(1 - s, get(positions, k, 0), s, get(positions, k + 1, 0))
        residual, g = residual_at(rows, n, place)
        weight = weights[n] / (width**2 + residual**2)
        row = ((1 - s) * g[0], (1 - s) * g[1], (1 - s) * g[2], s * g[0], s * g[1], s * g[2])
        for i in range(6):
            gradient[k + i // 3, i % 3] += weight * residual * row[i]
            for j in range(i, 6):
                band[j - i, 3 * k + i] += weight * row[i] * row[j]
    return band, gradient
