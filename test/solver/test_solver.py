import numpy as np
import pytest
from support import assert_close, assert_consistent, differences, random_states, sample_prior

from gptr_ros.factors.imu import GRAVITY, Imu
from gptr_ros.factors.pose import Pose
from gptr_ros.geometry import rigid
from gptr_ros.sensors.imu.front_end import ImuSensor
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import solve
from gptr_ros.solver.losses import Cauchy
from gptr_ros.solver.marginalization import marginalize, smooth
from gptr_ros.solver.prior import Prior
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel

DT = 0.1
LINEAR = np.r_[state.D_POSITION, state.D_VELOCITY, state.D_ACCELERATION]


class Position(Factor):
    """Linear: the sum of some tracks' positions and some parameters."""

    def __init__(self, times, measured, parameters=(), tracks=(0,), sigma=0.1):
        self.times, self.measured, self.parameters, self.tracks, self.sigma = (
            times,
            measured,
            parameters,
            tracks,
            sigma,
        )

    def evaluate(self, *inputs):
        terms = [x[:, state.POSITION] if x.ndim == 3 else x for x in inputs]
        jacobians = [np.eye(3, 6, 3) if x.ndim == 3 else np.eye(3) for x in inputs]
        return (sum(terms) - self.measured) / self.sigma, [
            np.tile(j / self.sigma, (len(self.times), 1, 1)) for j in jacobians
        ]

    def between(self, start, end):
        rows = (self.times >= start) & (self.times < end)
        return Position(
            self.times[rows], self.measured[rows], self.parameters, self.tracks, self.sigma
        )


def fresh(parameters=(), tracks=1, model=None):
    curve = Curve(model or MotionModel(DT), 0.0, state.at_rest(1))
    return Problem.starting_from([curve] * tracks, np.ones(18), parameters)


def slide(problem, factors_in, steps):
    """Grow by two knots at a time, and keep four. Returns the last solution and what left before it."""
    departures, solution = [], None
    for end in 2 * DT * np.arange(1, steps + 1):
        if solution and (count := len(problem.curve.knots) - 4) > 0:
            problem, departure = marginalize(solution, count)
            departures.insert(0, departure)
        factors = factors_in(problem.curve.start, end)
        problem = problem.with_parameters(p for f in factors if len(f.times) for p in f.parameters)
        solution = solve(problem.extended(end), factors, tolerance=1e-12)
        problem = solution.problem
    return solution, departures


@pytest.mark.parametrize("tracks", [1, 2])
def test_on_a_linear_problem_the_window_and_its_smoother_equal_the_batch(rng, tracks):
    """With a parameter that joins late, and a factor that ties two tracks."""
    bias, landmark = Parameter("bias", np.zeros(3), 0.5), Parameter("landmark", np.ones(3), 2.0)
    times = np.sort(rng.uniform(0, 2, (3, 40)))
    factors = [
        Position(times[0], rng.normal(size=(40, 3))),
        Position(times[1], rng.normal(size=(40, 3)), [bias], tuple(range(tracks))),
        Position(1 + times[2] / 2, rng.normal(size=(40, 3)), [landmark]),
    ]
    batch = solve(fresh([bias, landmark], tracks).extended(2.0), factors, tolerance=1e-12)
    window, departures = slide(
        fresh([bias], tracks), lambda *span: [f.between(*span) for f in factors], 10
    )

    assert len(window.problem.curve.knots) == 6
    assert_close(window.problem.knots[-1], batch.problem.knots[-1], 1e-7)
    assert_close(window.problem.values, batch.problem.values, 1e-7)
    assert_close(window.covariances.knots[-1], batch.covariances.knots[-1], 1e-7)
    assert_close(window.covariances.parameters, batch.covariances.parameters, 1e-8)
    smoothed = smooth(window, departures, 15)
    assert_close(smoothed.knots, batch.problem.knots, 1e-7)
    assert_close(smoothed.covariances, batch.covariances.knots, 1e-7)
    assert_close(smoothed.cross_covariances, batch.covariances.cross, 1e-7)


@pytest.mark.parametrize("group", ["so3xr3", "se3"])
def test_covariances_match_monte_carlo_at_and_between_knots(rng, group):
    """The truth is drawn from the prior at twice the knot rate, and its poses are measured."""
    model, fine = (MotionModel(dt, group, angular_jerk=0.2, linear_jerk=0.5) for dt in (DT, DT / 2))
    mean, sigma, noise = random_states(rng, 1), np.full(18, 0.02), np.full(6, 1e-3)
    start = Problem.starting_from([Curve(model, 0.0, mean)], sigma).extended(3 * DT)
    times, errors = DT * np.array([1, 1.5, 3]), []
    for _ in range(600):
        truth = sample_prior(rng, fine, state.retract(mean, rng.normal(0, sigma)[None])[0], 7)
        measured = state.retract(
            truth[::2].copy(), rng.normal(size=(4, 18)) * np.r_[noise, np.zeros(12)]
        )
        solution = solve(start, [Pose(DT * np.arange(4), measured[:, :4], noise)])
        errors.append(state.difference(truth[[2, 3, 6]], solution.problem.curve.states(times)))
    for at_one_time, covariance in zip(
        np.swapaxes(errors, 0, 1), solution.state_covariances(times), strict=True
    ):
        assert_consistent(at_one_time, covariance, 0.22)


def test_a_drifting_parameter_has_honest_covariances_online_and_smoothed(rng):
    bias, times = Parameter("bias", np.zeros(3), 0.2, walk=0.3), DT * np.arange(12)
    online, smoothed = [], []
    for _ in range(150):
        truth = sample_prior(
            rng, MotionModel(DT), state.retract(state.at_rest(1), rng.normal(size=(1, 18)))[0], 13
        )
        # Knot 0 and then two knots leave at a time, and what remains shares one value.
        lengths = np.array([1, 2, 2, 2, 5])
        steps = rng.normal(size=(5, 3)) * np.r_[0.2, 0.3 * np.sqrt(DT * lengths[:-1])][:, None]
        drift = np.repeat(np.cumsum(steps, axis=0), lengths, axis=0)
        measured = truth[:12, state.POSITION] + rng.normal(0, 0.1, (2, 12, 3))
        factors = [
            Position(times + 1e-6, measured[0]),
            Position(times + 1e-6, measured[1] + drift, [bias]),
        ]
        solution, departures = slide(
            fresh([bias]), lambda *span, fs=factors: [f.between(*span) for f in fs], 6
        )
        past = smooth(solution, departures, 7)
        online.append(drift[-1] - solution.problem.values)
        smoothed.append(state.difference(truth[1:2], past.knots[1])[0, LINEAR])
    assert_consistent(online, solution.covariance(bias), 0.35)
    assert_consistent(smoothed, past.covariances[1][np.ix_(LINEAR, LINEAR)], 0.35)


@pytest.mark.parametrize("free_heading", [True, False])
def test_the_jacobian_of_the_priors_error(rng, free_heading):
    prior = Prior(random_states(rng, 2), np.ones(2), np.zeros((39, 39)), free_heading)
    knot = state.retract(prior.knot, rng.normal(0, 0.4, (2, 18)))
    expected = differences(
        lambda d: prior.error(state.retract(knot, d[:36].reshape(2, 18)), d[36:])[0], 38
    )
    assert_close(prior.error(knot, np.zeros(2))[1][:, :-1], expected)
    assert_close(prior.error(prior.knot, prior.values)[1], np.eye(39))


def test_marginalizing_invents_no_heading(rng):
    """An IMU and a body-frame speedometer never see yaw, however the estimate moves under the prior."""

    class Speedometer(Factor):
        needs_rates = True

        def __init__(self, times):
            self.times, self.measured = times, rng.normal([2, 0, 0], 0.2, (len(times), 3))

        def evaluate(self, states):
            back = np.swapaxes(states[:, state.ROTATION], 1, 2)
            speed, jacobian = (
                (back @ states[:, state.VELOCITY, :, None])[..., 0],
                np.zeros((len(back), 3, 18)),
            )
            jacobian[..., state.D_ROTATION], jacobian[..., state.D_VELOCITY] = (
                rigid.hat(speed),
                back,
            )
            return (speed - self.measured) / 0.2, [jacobian / 0.2]

    parameters = ImuSensor("imu", ImuSettings()).parameters._replace(
        gravity_tilt=Parameter("tilt", [0, 0], 0.0)
    )

    def factors_in(start, end):
        times = np.arange(start, end - 1e-6, 0.02)
        samples = rng.normal([0, 0, 0.5, 0, 1, GRAVITY], 0.1, (len(times), 6))
        return [
            Imu(times, np.hstack([samples, np.full_like(samples, 0.1)]), parameters, np.eye(3)),
            Speedometer(times),
        ]

    sigma = np.repeat([1.0, 1e3, 10, 1e3, 10, 1e3], 3)
    problem = Problem.starting_from(
        [Curve(MotionModel(DT), 0.0, state.at_rest(1))], sigma, free_heading=True
    )
    solution, _ = slide(problem, factors_in, 60)
    up = solution.problem.curve.knots[-1, 2]
    yaw_variance = up @ solution.covariances.knots[-1, :3, :3] @ up
    assert yaw_variance > 0.98


def test_damping_finds_the_way_from_a_bad_start_and_a_robust_loss_ignores_outliers(rng):
    model = MotionModel(DT, "se3", angular_jerk=3, linear_jerk=3)
    truth = Curve(model, 0.0, sample_prior(rng, model, random_states(rng, 1)[0], 11))
    times = np.linspace(0, 1, 200)
    measured = truth.poses(times)
    measured[::5, state.POSITION] += 20
    factor = Pose(times, measured, np.full(6, 0.01))
    factor.loss = Cauchy(3.0)
    guess = truth.with_knots(state.retract(truth.knots, rng.normal(0, 0.5, (11, 18))))
    solution = solve(Problem.starting_from([guess], np.full(18, 10.0)), [factor], iterations=200)
    assert (
        np.abs(state.difference(solution.problem.curve.poses(times), truth.poses(times))).max()
        < 0.01
    )
