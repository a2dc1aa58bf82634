"""The public batch solve, with factors as a researcher writes them."""

import numpy as np
import pytest

from gptr_ros import InputError, Trajectory
from gptr_ros.batch.solve import solve
from gptr_ros.extension import Factor, Parameter, state
from gptr_ros.simulation import motions
from gptr_ros.simulation.flight import ANCHORS
from gptr_ros.solver.linked import linearize_linked
from gptr_ros.solver.normal_equations import linearize
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory.states import unpack

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MOTION, DURATION = motions.flown(np.random.default_rng(0), 0.0), 10.0


def guess(group="so3xr3", off=0.4, spacing=0.1, duration=DURATION, jerk=1.0):
    times = np.arange(0, duration + spacing / 2, spacing)
    knots = state.at_rest(len(times))
    knots[:, :3], knots[:, 3] = MOTION.poses(times)
    knots[:, 3] += off
    return Trajectory(unpack(knots), 10**18, spacing, group=group, linear_jerk=jerk)


class Ranges(Factor):
    def __init__(self, seed=0, duration=DURATION):
        self.times = np.arange(0, duration, 1 / 80)
        self.anchors = ANCHORS[np.arange(len(self.times)) % 8]
        self.ranges = np.linalg.norm(MOTION.poses(self.times)[1] - self.anchors, axis=1) + 0.2
        self.ranges += np.random.default_rng(seed).normal(0, 0.05, len(self.times))
        self.parameters = [Parameter("offset", 0.0, 1.0)]

    def residuals(self, poses, offset):
        distances = np.linalg.norm(poses[:, state.POSITION] - self.anchors, axis=1)
        return ((distances + offset - self.ranges) / 0.05)[:, None]


class RangesByHand(Ranges):
    sign = 1.0

    def evaluate(self, poses, offset):
        rays = poses[:, state.POSITION] - self.anchors
        by_pose = np.hstack([0 * rays, rays / np.linalg.norm(rays, axis=1)[:, None]])[:, None]
        return self.residuals(poses, offset), [
            by_pose / 0.05,
            np.full((len(rays), 1, 1), self.sign / 0.05),
        ]


class Shifts(Factor):
    """From one time to another, in the world, with a bias."""

    def __init__(self, times, linked_times, sigma, seed=0):
        self.times, self.linked_times, self.sigma = times, linked_times, sigma
        self.measured = MOTION.poses(linked_times)[1] - MOTION.poses(times)[1]
        self.measured += np.random.default_rng(seed).normal(0, sigma, self.measured.shape)
        self.parameters = [Parameter("bias", np.zeros(3), 1e-3)]

    def residuals(self, poses, linked, bias):
        return ((linked - poses)[:, state.POSITION] + bias - self.measured) / self.sigma


@pytest.mark.parametrize("group", ["so3xr3", "se3"])
def test_ranges_give_the_path_and_leave_the_attitude_at_the_guess(group):
    start, ranges = guess(group), Ranges()
    solution = solve(start, [ranges])
    knots, (offset,) = solution.trajectory.knots, ranges.parameters
    errors = knots.position - start.knots.position + 0.4
    assert solution.converged and np.sqrt(np.mean(np.sum(errors**2, axis=1))) < 0.05
    assert abs(solution.value(offset) - 0.2) < 4 * solution.sigma(offset) < 0.03
    np.testing.assert_allclose(knots.quat_xyzw, start.knots.quat_xyzw, atol=0.01)
    assert solution.trajectory.covariances([10**18 + 5_050_000_000])[0, 2, 2] > 1


def test_numerical_jacobians_give_the_same_answer():
    numerical, by_hand = (solve(guess(), [factor]) for factor in (Ranges(), RangesByHand()))
    np.testing.assert_allclose(
        numerical.trajectory.knots.position, by_hand.trajectory.knots.position, atol=1e-7
    )
    assert numerical.log_likelihood == pytest.approx(by_hand.log_likelihood, abs=1e-4)


def test_a_parameters_sigma_holds_by_monte_carlo():
    ratios = []
    for seed in range(60):
        solution = solve(guess(duration=2.0), [ranges := RangesByHand(seed, 2.0)])
        ratios.append(
            (solution.value(ranges.parameters[0]) - 0.2) / solution.sigma(ranges.parameters[0])
        )
    assert 0.75 < np.sqrt(np.mean(np.square(ratios))) < 1.25


def test_a_wrong_jacobian_is_named():
    ranges = RangesByHand()
    ranges.sign = -1.0
    with pytest.warns(
        UserWarning, match="RangesByHand's Jacobian by the parameter 'offset' is wrong"
    ):
        assert not solve(guess(), [ranges]).converged


def test_the_likelihood_peaks_at_a_fitting_jerk():
    stiff, fitting, loose = (
        solve(guess(jerk=jerk), [Ranges()]).log_likelihood for jerk in (0.003, 0.5, 100.0)
    )
    assert fitting > max(stiff, loose) + 20


def test_a_link_between_two_times_closes_a_loop():
    times = np.arange(0, DURATION - 0.25, 0.25)
    steps, closure = Shifts(times, times + 0.25, 0.05), Shifts(times[:1], times[-1:], 1e-3)
    open_, closed = (
        solve(guess(off=0), factors).trajectory for factors in ([steps], [steps, closure])
    )
    ends_ns = 10**18 + np.rint(times[[0, -1]] * 1e9).astype(np.int64)
    misses = [
        np.diff(each.states(ends_ns).position, axis=0) - closure.measured
        for each in (open_, closed)
    ]
    assert np.linalg.norm(misses[1]) < 0.005 < 0.1 < np.linalg.norm(misses[0])


def test_elimination_on_a_graph_equals_dense_algebra():
    ranges, links = (
        Ranges(duration=1.0),
        Shifts(np.array([0.05, 0.31, 0.5]), np.array([0.92, 0.33, 1.0]), 0.01),
    )
    problem = Problem.starting_from(
        [guess(duration=1.0)._curve], START_SIGMA, [*ranges.parameters, *links.parameters]
    )
    system, size = linearize_linked(problem, [ranges, links]), 11 * 18
    dense = np.zeros((size + 5, size + 5))
    for knots, form in system.forms:
        columns = np.append(18 * np.array(knots)[:, None] + np.arange(18), size + np.arange(5))
        np.add.at(dense, np.ix_(columns, columns), form)
    found, covariance = system.eliminated(np.zeros(22)), np.linalg.inv(dense[:-1, :-1])
    step = -covariance @ dense[:-1, -1]
    np.testing.assert_allclose(np.append(found.knot_steps, found.value_step), step, atol=1e-3)
    np.testing.assert_allclose(
        found.covariances.cross[4], covariance[72:90, 90:108], rtol=1e-2, atol=1e-3
    )
    np.testing.assert_allclose(found.covariances.parameters, covariance[size:, size:], atol=1e-8)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(dense[:-1, :-1])[1], abs=0.01)
    chain, graph = (
        each(problem, [ranges]).eliminated(np.zeros(22)) for each in (linearize, linearize_linked)
    )
    assert (graph.decrease, graph.log_determinant) == pytest.approx(
        (chain.decrease, chain.log_determinant), rel=1e-4
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": 1e18 + np.arange(800)}, "seconds from its start_ns"),
        ({"ranges": np.full(800, np.nan)}, "not finite in row 0"),
        ({"residuals": lambda *_: np.zeros((3, 1))}, "residuals have the shape"),
    ],
)
def test_a_bad_factor_is_named(change, message):
    vars(ranges := Ranges()).update(change)
    with pytest.raises(InputError, match=f"Ranges.*{message}"):
        solve(guess(), [ranges])
