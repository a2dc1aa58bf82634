"""The binned point-to-plane factor, against the exact one that finite differences have checked."""

import numpy as np
import pytest
from support import assert_close, sample_prior

from gptr_ros.factors.point_to_plane import BinnedPointToPlane, PointToPlane
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.levenberg_marquardt import solve
from gptr_ros.solver.normal_equations import accumulate
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.bins import Bins, undistorted
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel

COUNT = 4000


def violent(rng, group="so3xr3", dt=0.05):
    first = state.at_rest(1)[0]
    first[state.OMEGA], first[state.VELOCITY], first[state.ALPHA] = (
        (3, -2, 4),
        (20, 0, 1),
        (30, 0, 0),
    )
    model = MotionModel(dt, group, "exact", 50.0, 50.0)
    return Curve(model, 7.0, sample_prior(rng, model, first, 5))


def scan(rng, curve, normals):
    times = np.sort(rng.uniform(curve.start, curve.end, COUNT))
    points = rng.normal(0, 10, (COUNT, 3))
    distances = np.einsum("ni,ni->n", normals, curve.to_world(times, points))
    return times, points, np.c_[normals, rng.normal(0, 1, COUNT) - distances]


@pytest.mark.parametrize("group", ["so3xr3", "se3"])
@pytest.mark.parametrize("dt", [0.01, 0.05, 0.12])
def test_points_land_within_a_millimetre_and_no_bin_straddles_a_knot(rng, group, dt):
    curve = violent(rng, group, dt)
    times = np.sort(np.r_[rng.uniform(curve.start, curve.end, COUNT), curve.knot_times[:-1]])
    points = rng.normal(0, 10, (len(times), 3))
    assert np.abs(undistorted(curve, times, points) - curve.to_world(times, points)).max() < 1e-3
    first, _, last = Bins.of(curve, times).nodes.T
    assert np.array_equal(curve.intervals(first), curve.intervals(last))


@pytest.mark.parametrize("group", ["so3xr3", "se3"])
@pytest.mark.parametrize("offset_sigma", [0.0, 0.1])
def test_it_finds_the_exact_factors_estimate_and_covariance(rng, group, offset_sigma):
    curve, offset = violent(rng, group), Parameter("offset", 0.0, offset_sigma)
    measured = scan(rng, curve, rng.normal(0, 20, (COUNT, 3)))
    problem = Problem.starting_from([curve], np.full(18, 100.0), [offset])
    exact, binned = (
        solve(problem, [kind(*measured, 0, offset, np.ones(3))])
        for kind in (PointToPlane, BinnedPointToPlane)
    )
    sigmas, own = (
        np.sqrt(np.diagonal(s.covariances.knots, axis1=1, axis2=2)) for s in (exact, binned)
    )
    apart = state.difference(binned.problem.curve.knots, exact.problem.curve.knots)
    assert np.sqrt(np.mean((apart / sigmas) ** 2)) < 0.2
    assert_close((own / sigmas)[1:-1], 1, 0.02)
    assert_close(own / sigmas, 1, 0.1)  # the two ends hang on their last bins
    assert_close(binned.cost, exact.cost, 1e-3)
    assert np.abs(binned.problem.value(offset) - exact.problem.value(offset)) <= 0.2 * np.sqrt(
        exact.covariance(offset)
    )


def test_it_invents_nothing_along_a_corridor(rng):
    curve, along = violent(rng), np.array([2, 1, 2]) / 3
    normals = np.cross(rng.normal(0, 50, (COUNT, 3)), along)
    blocks = np.zeros((4, 37, 37))
    problem = Problem.starting_from([curve], np.ones(18))
    accumulate(problem, BinnedPointToPlane(*scan(rng, curve, normals)), blocks)
    assert np.abs(along @ blocks[:, 3:6, 3:6] @ along).max() < 1e-4 < 1e6 < blocks[0, 3, 3]
