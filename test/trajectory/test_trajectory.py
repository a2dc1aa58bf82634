import json
from pathlib import Path

import numpy as np
import pytest
from support import (
    MODELS,
    assert_close,
    assert_consistent,
    differences,
    random_curve,
    random_states,
    sample_prior,
)

from gptr_ros import InputError, States, Trajectory
from gptr_ros.geometry import rigid
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel
from gptr_ros.trajectory.trajectory import unpack

KEYS = "q_xyzw", "p", "omega", "v", "alpha", "a"


@pytest.mark.real_data
def test_interpolation_agrees_with_the_reference_values(data):
    cases = json.loads((data / "interpolation.json").read_text())["cases"]
    assert len(cases) == 18
    for case in cases:
        knots = States(*(np.array([case["a"][key], case["b"][key]]) for key in KEYS))
        trajectory = Trajectory(
            knots, 0, case["dt"], group=case["group"], kinematics=case["kinematics"]
        )
        found = trajectory.states([round(case["offset"] * 1e9)])
        for key, (value,) in zip(KEYS, vars(found).values(), strict=True):
            expected = np.array(case["expected"][key])
            assert_close(
                value * (np.sign(value @ expected) if key == "q_xyzw" else 1), expected, 1e-7
            )


@pytest.mark.parametrize(("group", "kinematics"), MODELS)
def test_the_curve_passes_through_its_knots_from_both_sides(rng, group, kinematics):
    curve = random_curve(rng, group, kinematics, angle=2.0)
    assert_close(curve.states(curve.knot_times), curve.knots, 1e-9)
    assert_close(curve.states(curve.knot_times[1:] - 1e-9), curve.knots[1:], 1e-4)


@pytest.mark.parametrize("group", ["so3xr3", "se3"])
@pytest.mark.parametrize("angle", [0, 0.5, 3.0])
def test_rates_are_the_derivatives_of_the_pose(rng, group, angle):
    curve, times = random_curve(rng, group, angle=angle), np.array([0.03, 0.17, 0.31, 0.55])
    here = curve.states(times)
    rates = differences(lambda d: state.difference(curve.states(times + d), here), 1)[..., 0]
    assert_close(rates[:, :12], here[:, state.OMEGA :].reshape(-1, 12), 1e-7)
    assert_close(curve.poses(times), here[:, :4], 1e-13)


@pytest.mark.parametrize(("group", "kinematics"), MODELS)
@pytest.mark.parametrize("angle", [0, 1e-7, 0.4, 2.5, np.pi - 1e-3])
def test_jacobians_by_the_knots(rng, group, kinematics, angle):
    curve = random_curve(rng, group, kinematics, angle)
    times = np.array([0, 1e-6, 0.07, 0.2, 0.33, 0.4, 0.5])
    here = curve.states(times)

    def moved(step):
        return curve.with_knots(state.retract(curve.knots, step.reshape(3, 18)))

    expected = np.pad(
        differences(lambda d: state.difference(moved(d).states(times), here), 54),
        [(0, 0), (0, 0), (0, 18)],
    )
    rows = np.empty((6 * len(times), 36))
    curve.chain(times, curve.poses(times), np.tile(np.eye(6), (len(times), 1, 1)), rows)
    for n, (k, jacobian) in enumerate(
        zip(curve.intervals(times), curve.jacobians(times), strict=True)
    ):
        assert_close(jacobian, expected[n, :, 18 * k : 18 * k + 36])
        assert_close(rows[6 * n : 6 * n + 6] @ curve.local_by_knots[k], jacobian[:6], 1e-10)


@pytest.mark.parametrize(("group", "kinematics"), MODELS)
@pytest.mark.parametrize("angle", [0, 0.4, np.pi - 1e-3])
def test_motion_prior_jacobian(rng, group, kinematics, angle):
    knots = random_curve(rng, angle=angle, count=2).knots

    def prior(step):
        moved = unpack(state.retract(knots, step.reshape(2, 18)))
        return Trajectory(
            moved, 0, 0.2, group=group, kinematics=kinematics, angular_jerk=3
        ).motion_prior()

    assert_close(prior(np.zeros(36))[1], differences(lambda d: prior(d)[0], 36))


@pytest.mark.parametrize("group", ["so3xr3", "se3"])
def test_propagation_costs_nothing_and_white_jerk_costs_one(rng, group):
    model = MotionModel(0.1, group, angular_jerk=0.5, linear_jerk=2.0)
    curve = Curve(model, 0.0, random_states(rng, 1))
    ahead = curve.with_knots(curve.states(np.array([0, 0.1])))
    assert_close(model.whitener() @ ahead.variables[:6].ravel(), 0, 1e-9)
    drawn = Curve(model, 0.0, sample_prior(rng, model, curve.knots[0], 60))
    assert np.mean(
        (drawn.variables[:-6].reshape(-1, 36) @ model.whitener().T) ** 2
    ) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("group", ["so3xr3", "se3"])
def test_propagated_covariance_matches_monte_carlo(rng, group):
    first, sigma = random_states(rng, 1), 1e-3
    options = {"group": group, "angular_jerk": 0.05, "linear_jerk": 0.1}
    trajectory = Trajectory(unpack(first), 0, 0.1, covariances=[sigma**2 * np.eye(18)], **options)
    model = MotionModel(0.3, **options)
    starts = state.retract(np.repeat(first, 2000, axis=0), rng.normal(0, sigma, (2000, 18)))
    ends = np.array([sample_prior(rng, model, start, 2)[1] for start in starts])
    errors = state.difference(ends, Curve(model, 0.0, first).states(np.full(2000, 0.3)))
    assert_consistent(errors, trajectory.covariances([300_000_000])[0], 0.12)


def test_changes_of_frame_and_their_jacobians(rng):
    states, pose = random_states(rng, 4), rigid.transform_from_xyz_rpy([0.3, -1, 2, 40, -20, 100])
    for change in state.change_body, state.change_world:
        moved, jacobian = change(states, pose)

        def error(step, change=change, moved=moved):
            return state.difference(
                change(state.retract(states, np.tile(step, (4, 1))), pose)[0], moved
            )

        assert_close(np.broadcast_to(jacobian, (4, 18, 18)), differences(error, 18))

    def world_error(d):
        return state.difference(
            state.change_world(states, rigid.transform(rigid.rotation_from_vector(d[:3]), d[3:]))[
                0
            ],
            states,
        )

    assert_close(state.by_world_motion(states), differences(world_error, 6))


def test_another_frame_on_the_body_has_the_rates_of_its_own_pose(rng):
    curve, times = random_curve(rng), np.array([0.05, 0.31])
    mount = rigid.transform_from_xyz_rpy([0.3, -1, 2, 40, -20, 100])
    here = state.change_body(curve.states(times), mount)[0]
    rates = differences(
        lambda d: state.difference(state.change_body(curve.states(times + d), mount)[0], here), 1
    )
    assert_close(rates[:, :12, 0], here[:, state.OMEGA :].reshape(-1, 12))


def test_saving_and_loading_lose_nothing(rng, tmp_path):
    start_ns, spread = 1_700_000_000_123_456_789, np.tile(np.eye(18), (3, 1, 1))
    options = {
        "covariances": spread,
        "cross_covariances": spread[:2] / 2,
        "drift_covariances": spread[:, :6, :6],
    }
    saved = Trajectory(
        unpack(random_curve(rng).knots), start_ns, 0.2, group="se3", linear_jerk=2, **options
    )
    saved.save(tmp_path / "t.npz")
    loaded, times = (
        Trajectory.load(tmp_path / "t.npz"),
        start_ns + np.array([0, 123_456_789, 700_000_000]),
    )
    assert (loaded.start_ns, loaded.end_ns) == (start_ns, start_ns + 400_000_000)
    assert_close(loaded.states(times).acceleration, saved.states(times).acceleration, 1e-12)
    assert_close(loaded.covariances(times), saved.covariances(times), 1e-12)


def test_a_stored_file_of_version_1_opens():
    """Two knots of x = t + t², turning about z at 1 rad/s."""
    trajectory = Trajectory.load(Path(__file__).parents[1] / "stored" / "trajectory_v1.npz")
    middle = trajectory.states([1_250_000_000])
    assert_close(middle.position, [[0.3125, 0, 0]])
    assert_close(middle.rotation[0], rigid.rotation_from_vector([0, 0, 0.25]))
    assert_close(trajectory.covariances([1_000_000_000])[0, 3, 3], 0.01 + 0.04)
    assert trajectory.end_ns == 1_400_000_000


def test_bad_files_and_times_are_refused(rng, tmp_path):
    np.savez(tmp_path / "new.npz", format_version=2)
    np.savez(tmp_path / "pickled.npz", format_version=1, position=np.array([{}]))
    np.savez(tmp_path / "partial.npz", format_version=1)
    for name, cause in (
        ("new", "version 2"),
        ("pickled", "not a saved"),
        ("partial", "damaged"),
        ("absent", "Cannot read"),
    ):
        with pytest.raises(InputError, match=cause):
            Trajectory.load(tmp_path / f"{name}.npz")
    trajectory = Trajectory(unpack(random_states(rng, 2)), 100, 0.1)
    with pytest.raises(InputError, match="before the trajectory"):
        trajectory.states([99])
    with pytest.raises(InputError, match="integer nanoseconds"):
        trajectory.states([0.5])
