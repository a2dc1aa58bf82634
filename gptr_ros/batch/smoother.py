"""The linear core of a fit: columns that each follow white noise on jerk, with one ratio of jerk to noise.

It is a thousand times cheaper than a solve on the group, and so can be run for every candidate of that ratio.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Bools, Floats, Floats1, Floats2, Floats3
from gptr_ros.geometry.small import (
    IDENTITY,
    add,
    blend,
    get,
    get_block,
    product,
    put,
    put_block,
    scale,
    times,
    transpose,
)
from gptr_ros.kernels.compiled import kernel

# Bandwidths, in radians a sample. White noise on jerk of density q, under noise σ, has (q/σ)^(1/3).
_BANDWIDTHS = np.geomspace(0.004, 4.0, 25)
_BLOCK, _FOLDS = 6, 4  # neighbours share their errors, so they are left out together
_OUTLIER = 6.0  # times the median size of a residual
_FEWEST_JUDGED, _EXACT = (
    20,
    1e-9,
)  # samples among which an outlier shows; a residual that is rounding
_DIFFUSE = 1e9  # the first state's variance, in those of a sample
_MOST_TUNED = 20_000  # samples


@dataclass(frozen=True)
class Smoother:
    times: Floats
    """Sorted, in seconds."""
    values: Floats

    @property
    def step(self) -> float:
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0]))

    def states(self, bandwidth: float, used: Bools, at: Floats | None = None) -> Floats:
        """(N, columns, 3): value, rate and acceleration at the samples' times, or `at` others."""
        extra = np.zeros(0) if at is None else at
        order = np.argsort(all_times := np.append(self.times, extra), kind="stable")
        origin = self.values[used.argmax()]
        values = np.pad(self.values - origin, [(0, len(extra)), (0, 0)])[order]
        steps = np.diff(all_times[order], prepend=all_times[order[0]]) / self.step
        states = np.empty((len(order), values.shape[1], 3))
        states[order] = _smooth(
            steps, values, np.pad(used, (0, len(extra)))[order] * 1.0, bandwidth**6
        )
        states[..., 0] += origin
        return (states if at is None else states[len(self.times) :]) / self.step ** np.arange(3)

    def misses(self, bandwidth: float, used: Bools, block: int = _BLOCK) -> Floats:
        """How far each sample lies from the curve that is fitted without it and its neighbours."""
        folds, misses = np.arange(len(used)) // block % _FOLDS, np.zeros(len(used))
        for fold in range(_FOLDS):
            if (own := folds == fold).any() and (used & ~own).any():
                errors = self.states(bandwidth, used & ~own)[own, :, 0] - self.values[own]
                misses[own] = np.linalg.norm(errors, axis=1)
        return misses

    def bandwidth(self, used: Bools) -> float:
        """The one that best predicts what is left out."""
        rows = slice(max(len(used) - _MOST_TUNED, 0) // 2, None)
        part, used = (
            Smoother(self.times[rows][:_MOST_TUNED], self.values[rows][:_MOST_TUNED]),
            used[rows][:_MOST_TUNED],
        )
        block = _BLOCK if len(used) > 30 * _BLOCK else 1

        def score(bandwidth: float) -> float:
            return float(np.mean(part.misses(bandwidth, used, block)[used]))

        best = int(np.argmin([score(each) for each in _BANDWIDTHS[::3]])) * 3
        return float(min(_BANDWIDTHS[max(best - 2, 0) : best + 3], key=score))

    def inliers(self) -> Bools:
        """The gross outliers go first, by their neighbours' median. Then those go that the curve cannot explain."""
        steps = np.linalg.norm(np.diff(self.values, axis=0), axis=1)
        used = np.ones(len(self.times), bool)
        if len(used) < _FEWEST_JUDGED:
            return used
        middles = scipy.ndimage.median_filter(self.values, (7, 1), mode="mirror")
        usual = scipy.ndimage.median_filter(np.append(steps, steps[-1]), 15, mode="mirror")
        used = np.linalg.norm(self.values - middles, axis=1) <= _OUTLIER * np.maximum(
            usual, np.median(steps)
        )
        bandwidth = self.bandwidth(used)
        for _ in range(3):
            misses = self.misses(bandwidth, used, block=1)
            usual = np.maximum(
                scipy.ndimage.median_filter(misses, 41, mode="mirror"), np.median(misses)
            )
            ratios = misses / np.maximum(usual, _EXACT)
            # An outlier drags the curve from its neighbours too, so of those in use only the worst goes.
            is_worst = ratios >= scipy.ndimage.maximum_filter1d(ratios * used, 5)
            used = (ratios < _OUTLIER) | (used & ~is_worst)
        return used


@kernel
def _smooth(steps: Floats1, values: Floats2, weights: Floats1, density: float) -> Floats3:
    """A Kalman filter with noise of unit variance, and then Bryson and Frazier's pass backwards."""
    count, columns = values.shape
    states, spreads = np.empty((count, columns, 3)), np.empty((3 * count, 3))
    carried = np.zeros((columns, 3))
    spread = blend(_DIFFUSE, IDENTITY, 0.0, IDENTITY)
    for n in range(count):
        t = steps[n]
        move = (1.0, t, t * t / 2), (0.0, 1.0, t), (0.0, 0.0, 1.0)
        noise = (
            (t**5 / 20, t**4 / 8, t**3 / 6),
            (t**4 / 8, t**3 / 3, t * t / 2),
            (t**3 / 6, t * t / 2, t),
        )
        spread = blend(1.0, product(product(move, spread), transpose(move)), density, noise)
        put_block(spreads, 3 * n, 0, spread)
        gain = scale(weights[n] / (1 + spread[0][0]), spread[0])
        for c in range(columns):
            ahead = times(move, get(carried, c, 0))
            put(states[n], c, 0, ahead)
            put(carried, c, 0, add(ahead, scale(values[n, c] - ahead[0], gain)))
        kept = (1 - gain[0], 0.0, 0.0), (-gain[1], 1.0, 0.0), (-gain[2], 0.0, 1.0)
        own = scale(gain[0], gain), scale(gain[1], gain), scale(gain[2], gain)
        spread = blend(1.0, product(product(kept, spread), transpose(kept)), 1.0, own)
    carried[:] = 0.0
    for n in range(count - 1, -1, -1):
        t, spread = steps[n], get_block(spreads, 3 * n, 0)
        for c in range(columns):
            pull, ahead = get(carried, c, 0), get(states[n], c, 0)
            surprise = values[n, c] - ahead[0] - times(spread, pull)[0]
            pull = pull[0] + weights[n] * surprise / (1 + spread[0][0]), pull[1], pull[2]
            put(states[n], c, 0, add(ahead, times(spread, pull)))
            put(carried, c, 0, times(((1.0, 0.0, 0.0), (t, 1.0, 0.0), (t * t / 2, t, 1.0)), pull))
    return states
