"""The second pass of GNSS with at most an IMU: on the fixes' own clock, and with the heading from the start."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.stillness import Stillness
from gptr_ros.factors.without_heading import WithoutHeading
from gptr_ros.sensors.gnss.fixes import LOSS_WIDTH, FixBuffer, flattery, sizes
from gptr_ros.sensors.imu.attitude_guess import knots_along
from gptr_ros.sensors.imu.replay import ImuReplay, covered
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import grid
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution, solve
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

LASTING = 0.6
"""The share of a fix's σ that the next ones repeat, as the atmosphere and multipath change slowly."""

_WITHOUT_IMU = 3.0, np.inf, 30.0, 5.0  # loose σ of ω, v, α and a
_SLACKS = 3.0, 1.0, 0.3, 0.0, 0.0  # metres by which each round widens a fix's σ
_STEP, _BEYOND = (
    0.25,
    20.0,
)  # seconds: of the guess's grid, and that it looks past the finding of the heading


def without_imu(times: Floats) -> list[Factor]:
    return [Stillness(times, _WITHOUT_IMU)] if len(times) else []


class GnssReplay:
    def __init__(
        self, tape: Tape, fixes: FixBuffer, imu: ImuReplay | None, heading_since: float
    ) -> None:
        self._tape, self._fixes, self._imu, self._heading_since = tape, fixes, imu, heading_since
        self.parameters: Sequence[Parameter] = imu.parameters if imu else ()

    def guess(self, online: Curve) -> Curve:
        """The first pass, with new attitudes for as long as that had no heading."""
        steps = np.arange(online.start, min(self._heading_since + _BEYOND, online.end), _STEP)
        if not self._imu or len(steps) < 2:
            return online
        knots, early, poses = (
            online.knots.copy(),
            online.knot_times < self._heading_since,
            online.poses(steps),
        )
        positions = poses[:, state.POSITION]
        attitudes = self._imu.attitudes(
            steps, positions, np.ones(len(steps)), poses[:, state.ROTATION]
        )
        knots[early] = knots_along(steps, positions, attitudes, online.knot_times[early])
        self._imu.knows_heading |= bool(self._heading_since < np.inf)
        return online.with_knots(knots)

    def solve(self, problem: Problem) -> tuple[Solution, Floats]:
        curve, imu = problem.curve, self._imu
        rows, ticks = self._tape.between(curve.start, curve.end), grid(curve.start, curve.end)
        drifts, scale = (
            np.zeros((len(curve.knots), 6, 6)),
            float(np.median(rows["scales"])) if len(rows) else 1.0,
        )
        for done, slack in enumerate(_SLACKS):
            factors = imu.factors(problem, is_rough=not done) if imu else []
            factors += without_imu(
                ticks[~covered(factors[0].times if factors else ticks[:0], ticks)]
            )
            if len(rows):
                if not slack:
                    places = problem.curve.to_world(
                        rows.times, np.tile(self._fixes.antenna, (len(rows), 1))
                    )
                    scale = max(
                        flattery(sizes(places - rows["positions"], rows["stated"])), scale / 2, 1.0
                    )
                ones = np.ones(len(rows))
                weighed = rows.with_columns(
                    stated=scale**2 * rows["stated"] + (slack / LOSS_WIDTH) ** 2 * np.eye(3),
                    scales=ones,
                    widths=LOSS_WIDTH * ones,
                )
                (own,) = self._fixes.factors(weighed, Parameter("", 0.0, 0.0))
                factors.append(
                    own
                    if imu and imu.knows_heading
                    else WithoutHeading(own, whole_attitude=not imu)
                )
                nearest = np.minimum(rows.times.searchsorted(curve.knot_times), len(rows) - 1)
                drifts[:, 3:, 3:] = (LASTING * scale) ** 2 * rows["stated"][nearest]
            solution = solve(problem, factors, iterations=2, tolerance=3.0)
            problem = solution.problem
        return solution, drifts
