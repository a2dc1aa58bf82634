"""An IMU's whole recording, for a second pass beside a sensor of position."""

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.imu import Imu, ImuParameters
from gptr_ros.factors.stillness import Stillness
from gptr_ros.factors.without_heading import WithoutHeading
from gptr_ros.sensors.imu.attitude_guess import Felt
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import TICK, Timeline
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem

AT_REST = 0.003, 0.003, np.inf, np.inf  # σ of ω and v
GAP = 0.1  # seconds without a sample
_SLOT = 0.025  # seconds over which samples are averaged
_JOLT = 0.2  # seconds
_FOLLOWED = 4.0  # σ of a residual
_LOSES_HEADING = 0.3  # seconds of a gap


def averaged(rows: Timeline) -> Timeline:
    means = Timeline()
    if len(rows):
        firsts = np.flatnonzero(np.diff(np.floor(rows.times / _SLOT + 1e-6), prepend=-np.inf))
        counts = np.diff(firsts, append=len(rows))[:, None]
        values, sigmas = np.hsplit(rows["samples"], 2)
        sums = np.add.reduceat(np.column_stack([rows.times, values, sigmas**2]), firsts)
        samples = np.hstack([sums[:, 1:7], np.sqrt(sums[:, 7:])]) / counts
        means.add(sums[:, 0] / counts[:, 0], samples=samples)
    return means


def covered(own: Floats, times: Floats) -> Bools:
    """Whether there are samples near each time."""
    return np.searchsorted(own, times + GAP / 2) > np.searchsorted(own, times - GAP / 2)


class ImuReplay:
    def __init__(
        self, samples: Tape, still: Tape, parameters: ImuParameters, senses_gravity: bool
    ) -> None:
        self._samples, self._still, self._senses_gravity = samples, still, senses_gravity
        self.parameters, self.knows_heading = parameters, False

    def resting(self, grid: Floats) -> Bools:
        """For each step of a grid."""
        counts = np.histogram(self._still.between(grid[0], grid[-1]).times, grid)[0]
        return counts * TICK > 0.75 * np.diff(grid)

    def attitudes(
        self, grid: Floats, positions: Floats, weights: Floats, otherwise: Floats
    ) -> Floats:
        """Along a path. Each stretch between two gaps has a heading of its own."""
        rows, attitudes = self._samples.between(grid[0] - 1, grid[-1] + 1), otherwise.copy()
        if not (len(rows) and self._senses_gravity):
            return attitudes
        cuts = np.flatnonzero(np.diff(rows.times) > _LOSES_HEADING) + 1
        for times, samples in zip(
            np.split(rows.times, cuts), np.split(rows["samples"], cuts), strict=True
        ):
            own = (grid > times[0] - _LOSES_HEADING) & (grid < times[-1] + _LOSES_HEADING)
            if own.sum() > 3 and len(times) > 3:
                felt = Felt.of(times, samples, grid[own])
                attitudes[own], is_known = felt.turned_along(positions[own], weights[own])
                self.knows_heading |= is_known
        return attitudes

    def factors(self, problem: Problem, is_rough: bool) -> list[Factor]:
        """Unless the estimate `is_rough`, samples that it cannot follow, as in a crash, lose their weight."""
        start, end = problem.curve.start, problem.curve.end
        if not len(rows := self._samples.between(start, end)):
            return []
        own: Factor = Imu(
            rows.times, rows["samples"], self.parameters, np.eye(3), self._senses_gravity
        )
        if not is_rough:
            misfits = np.abs(problem.residuals(own)).reshape(-1, 2, 3).max(axis=2)
            misfits = (
                scipy.ndimage.maximum_filter1d(misfits, round(_JOLT / _SLOT), axis=0) / _FOLLOWED
            )
            rows["samples"][:, 6:] *= np.repeat(np.maximum(misfits, 1) ** 2, 3, axis=1)
        still = Stillness(self._still.between(start, end).times, AT_REST)
        return [own if self.knows_heading else WithoutHeading(own), still]
