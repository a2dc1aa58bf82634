import numpy as np
import pytest
from support import assert_close, sample_prior

from gptr_ros.factors.range import Range
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.levenberg_marquardt import solve
from gptr_ros.solver.problem import Problem
from gptr_ros.solver.stretches import solve_in_stretches
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel


@pytest.mark.parametrize("knots", [30, 101, 102, 257])
def test_a_batch_in_stretches_equals_the_whole(rng, knots):
    model = MotionModel(0.02, "so3xr3", "exact", 0.01, 0.01)
    truth = Curve(model, 3.0, sample_prior(rng, model, state.at_rest(1)[0], knots))
    times = np.sort(np.r_[truth.knot_times, rng.uniform(truth.start, truth.end, 5 * knots)])
    tags, anchors = rng.normal(0, 0.5, (len(times), 3)), rng.normal(0, 5, (len(times), 3))
    ranges = np.linalg.norm(truth.to_world(times, tags) - anchors, axis=1) + rng.normal(
        0.1, 0.05, len(times)
    )
    offset = Parameter("offset", 0.0, 1.0)

    def factors(start, end):
        rows = (times >= start) & (times < end)
        return [
            Range(
                times[rows],
                ranges[rows],
                np.full(rows.sum(), 0.05),
                tags[rows],
                anchors[rows],
                offset,
            )
        ]

    guess = truth.with_knots(
        state.retract(truth.knots, np.tile(np.repeat([0.5, 1, 0, 0, 0, 0], 3), (knots, 1)))
    )
    problem = Problem.starting_from([guess], np.full(18, 10.0), [offset])
    whole, parts = solve(problem, factors(-np.inf, np.inf)), solve_in_stretches(problem, factors)
    assert parts.iterations == whole.iterations > 2
    assert_close(parts.cost, whole.cost, 1e-5)
    assert_close(parts.problem.knots, whole.problem.knots, 1e-4)
    for name in "knots", "cross", "first":
        assert_close(getattr(parts.covariances, name), getattr(whole.covariances, name), 1e-4)
