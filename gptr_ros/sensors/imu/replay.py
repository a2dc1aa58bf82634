"""An IMU's whole recording, for the second pass."""

from collections.abc import Callable

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.imu import ImuParameters
from gptr_ros.factors.stillness import Stillness
from gptr_ros.sensors.imu.attitude_guess import InertialPrediction
from gptr_ros.sensors.imu.rest import AT_REST
from gptr_ros.sensors.replay import InertialReplay, Round, Sketch, near
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import TICK, Timeline
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem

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


class ImuReplay(InertialReplay):
    def __init__(
        self,
        samples: Tape,
        still: Tape,
        factor: Callable[[Floats, Floats], Factor],
        parameters: ImuParameters,
        heading_since: float,
        senses_gravity: bool,
    ) -> None:
        self._samples, self._still, self._factor = samples, still, factor
        self._heading_since, self._senses_gravity = heading_since, senses_gravity
        self.parameters, self.knows_heading = parameters, heading_since == -np.inf

    def covers(self, times: Floats) -> Bools:
        return near(self._samples.between(times[0] - GAP, times[-1] + GAP).times, times, GAP / 2)

    def resting(self, grid: Floats) -> Bools:
        counts = np.histogram(self._still.between(grid[0], grid[-1]).times, grid)[0]
        return counts * TICK > 0.75 * np.diff(grid)

    def orient(self, sketch: Sketch) -> None:
        """Where the path is new or the window had no heading. Each stretch between gaps has its own heading."""
        if self._heading_since == -np.inf:
            return
        grid = sketch.times
        sketch.is_redrawn |= grid < self._heading_since
        self.knows_heading |= not sketch.is_redrawn.all()
        rows = self._samples.between(grid[0] - 1, grid[-1] + 1)
        if not (len(rows) and self._senses_gravity and sketch.is_redrawn.any()):
            return
        weights = (
            sketch.weights / sketch.weights.max() if sketch.weights.any() else np.ones(len(grid))
        )
        cuts = np.flatnonzero(np.diff(rows.times) > _LOSES_HEADING) + 1
        for times, samples in zip(
            np.split(rows.times, cuts), np.split(rows["samples"], cuts), strict=True
        ):
            own = (grid > times[0] - _LOSES_HEADING) & (grid < times[-1] + _LOSES_HEADING)
            if own.sum() > 3 and len(times) > 3:
                prediction = InertialPrediction.of(times, samples, grid[own])
                sketch.attitudes[own], is_known = prediction.turned_along(
                    sketch.positions[own], weights[own]
                )
                self.knows_heading |= is_known

    def factors(self, problem: Problem, round_: Round) -> list[Factor]:
        """After the first round, samples that the estimate cannot follow, as in a crash, lose their weight."""
        start, end = problem.curve.start, problem.curve.end
        if not len(rows := self._samples.between(start, end)):
            return []
        own = self._factor(rows.times, rows["samples"])
        if round_.number:
            misfits = np.abs(problem.residuals(own)).reshape(-1, 2, 3).max(axis=2)
            misfits = (
                scipy.ndimage.maximum_filter1d(misfits, round(_JOLT / _SLOT), axis=0) / _FOLLOWED
            )
            rows["samples"][:, 6:] *= np.repeat(np.maximum(misfits, 1) ** 2, 3, axis=1)
        return [own, Stillness(self._still.between(start, end).times, AT_REST)]
