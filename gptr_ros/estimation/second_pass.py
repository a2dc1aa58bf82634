"""Solve a whole run again from a better guess, in long windows, so that no early decision is final.

Memory follows the window's length, as in the first pass, and the same smoother joins the windows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.disk import Record, Spool
from gptr_ros.sensors.sensor import Replay
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.marginalization import marginalize
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory.curve import Curve

_STEP, _LAG = 50.0, 15.0  # seconds that leave a window, and that stay for the next


def solve_again(replay: Replay, online: Curve) -> tuple[Solution, Sequence[Record], Floats]:
    """The last window's solution, the history of those before, and the last one's drift covariances."""
    guess, history = replay.guess(online), Spool()
    step, lag = (round(seconds / guess.model.dt) for seconds in (_STEP, _LAG))
    problem = Problem.starting_from(
        [guess.with_knots(guess.knots[:1])], START_SIGMA, replay.parameters
    )
    taken = 1
    while True:
        is_last = len(guess.knots) - taken < step + 2 * lag
        more = guess.knots[taken : None if is_last else taken + step + lag * (taken == 1)]
        curve, taken = problem.curve, taken + len(more)
        longer = curve.with_knots(np.concatenate([curve.knots, more]))
        solution, drifts = replay.solve(replace(problem, curves=(longer,)))
        if is_last:
            return solution, history.records, drifts
        leaving = len(longer.knots) - lag
        problem, departure = marginalize(solution, leaving)
        history.append([*departure, drifts[:leaving]])
