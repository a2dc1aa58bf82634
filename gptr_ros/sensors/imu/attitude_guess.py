"""An IMU's attitude along a path that is roughly known, with no start to depend on.

The gyro gives the turns, and the mean force the tilt. With the horizontal plane as complex numbers, the
path's acceleration is then the felt one times a turn, which their correlation gives.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.sensors.clock_offset import MOST_UNEXPLAINED, search, slid, unexplained
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

# Seconds of σ. Faster accelerations are lost in the path's noise, and slower ones in the tilt.
_FAST, _SLOW = 0.5, 3.0
_HEADING_HOLDS = 15.0  # seconds of σ, over which a gyro's bias turns it little
_LONGEST_OFFSET = 3.0  # seconds between the clocks
_SHORTEST_PROOF = 10.0  # seconds; one manoeuvre is too much like the next
_LEAST_FORCE = 0.03  # m/s²
_GOOD_FORCE = 0.2  # m/s²/√Hz of noise, at which a force counts half
_LEAST_COHERENCE = 0.35


class InertialPrediction(NamedTuple):
    """On a uniform grid, in a level frame of any heading."""

    times: Floats
    rotations: Floats
    forces: Floats
    weights: Floats
    """Of the forces, from zero to one."""

    @classmethod
    def of(cls, times: Floats, samples: Floats, grid: Floats) -> "InertialPrediction":
        """`samples` have six values and their σ."""
        gyro, accel, sigmas = samples[:, :3], samples[:, 3:6], samples[:, 9:].max(axis=1)
        turns = rigid.rotation_from_vector((gyro[1:] + gyro[:-1]) / 2 * np.diff(times)[:, None])
        rotations, reach = np.concatenate([np.eye(3)[None], turns]), 1
        while reach < len(rotations):  # their running product, by doubling
            rotations[reach:], reach = rotations[:-reach] @ rotations[reach:], 2 * reach
        forces, step = (rotations @ accel[..., None])[..., 0], grid[1] - grid[0]
        period = float(np.median(np.diff(times)))
        forces, variances = (
            scipy.ndimage.gaussian_filter1d(x, step / 2 / period, 0)
            for x in (forces, sigmas**2 * period)
        )
        rows = np.minimum(times.searchsorted(grid), len(times) - 1)
        weights, levels, level = 1 / (1 + variances[rows] / _GOOD_FORCE**2), [], np.eye(3)
        weighed = weights[:, None] * forces[rows]
        near, far = (
            scipy.ndimage.gaussian_filter1d(weighed, seconds / step, 0)
            for seconds in (_SLOW, _HEADING_HOLDS)
        )
        for up in near + 0.2 * far:
            levels.append(level := rigid.level(level @ up) @ level if up.any() else level)
        return cls(
            grid, levels @ rotations[rows], (levels @ forces[rows, :, None])[..., 0], weights
        )

    def sideways(self) -> np.ndarray:
        return self._in_band(self.weights * (self.forces[:, 0] + 1j * self.forces[:, 1]))

    def seen(self, positions: Floats) -> np.ndarray:
        """A path's sideways acceleration, in the same band."""
        bends = (
            np.diff(positions[:, 0] + 1j * positions[:, 1], 2)
            / (self.times[1] - self.times[0]) ** 2
        )
        return self._in_band(np.pad(bends, 1))

    def turned_along(self, positions: Floats, weights: Floats) -> tuple[Floats, bool]:
        """The attitudes in the path's frame, and whether the motion has shown their heading."""
        felt, seen, weights = self.sideways(), self.seen(positions), weights * self.weights
        products = weights * felt.conj() * seen
        reach = _HEADING_HOLDS / (self.times[1] - self.times[0])
        headings = np.angle(
            scipy.ndimage.gaussian_filter1d(products, reach) + 0.01 * products.mean()
        )
        agreeing = (products * np.exp(-1j * headings)).real.sum()
        powers = [weights @ np.abs(each) ** 2 for each in (felt, seen)]
        is_known = powers[0] > _LEAST_FORCE**2 * min(weights.sum(), reach)
        is_known &= agreeing > _LEAST_COHERENCE * np.sqrt(powers[0] * powers[1])
        turns = rigid.rotation_from_vector(np.outer(headings, [0, 0, 1]))
        return turns @ self.rotations, bool(is_known)

    def time_offset(self, positions: Floats) -> float | None:
        """What to add to the IMU's stamps, if that makes it feel the path's accelerations clearly better.

        On a circle a delay is the same as a turn, and then no offset is better than none.
        """
        step, edge = self.times[1] - self.times[0], _LONGEST_OFFSET + 2 * _FAST
        inner = (self.times > self.times[0] + edge) & (self.times < self.times[-1] - edge)
        if inner.sum() * step < _SHORTEST_PROOF:
            return None
        bends = np.pad(np.diff(positions[:, 2], 2) / step**2, 1)
        lifts = self.forces[:, 2] - np.average(self.forces[:, 2], weights=self.weights)
        felt, seen = (
            np.column_stack([level.real, level.imag, self._in_band(up)])
            for level, up in [
                (self.sideways(), self.weights * lifts),
                (self.seen(positions), bends),
            ]
        )
        moved = partial(slid, self.times, felt, self.times[inner, None] + [-step / 2, step / 2])
        best = search(lambda by: unexplained(moved(by), seen[inner], True), _LONGEST_OFFSET, 0.01)
        return best.seconds if best.misfit < min(MOST_UNEXPLAINED, best.at_zero / 3) else None

    def _in_band(self, signal: np.ndarray) -> np.ndarray:
        step = self.times[1] - self.times[0]
        return scipy.ndimage.gaussian_filter1d(
            signal, _FAST / step
        ) - scipy.ndimage.gaussian_filter1d(signal, _SLOW / step)


def first_attitudes(curve: Curve, times: Floats, samples: Floats, senses_gravity: bool) -> Floats:
    """The curve's knots, turning as the gyro does, with the mean force up. `samples` are (N, 2, 3)."""
    fine = np.linspace(curve.start, curve.end, 5 * len(curve.knots) - 4)
    rates = np.column_stack([np.interp(fine, times, axis) for axis in samples[:, 0].T])
    rotations = [np.eye(3)]
    for turn in rigid.rotation_from_vector((rates[1:] + rates[:-1]) / 2 * np.diff(fine)[:, None]):
        rotations.append(rotations[-1] @ turn)
    knots = state.at_rest(len(curve.knots))
    knots[:, state.ROTATION], knots[:, state.OMEGA] = rotations[::5], rates[::5]
    force = (
        curve.with_knots(knots).to_world(times, np.ascontiguousarray(samples[:, 1])).mean(axis=0)
    )
    if senses_gravity and force.any():
        return state.change_world(knots, rigid.transform(rigid.level(force)))[0]
    return knots
