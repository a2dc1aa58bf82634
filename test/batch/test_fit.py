"""`Trajectory.fit`, and what a trajectory offers in a notebook."""

import numpy as np
import pytest

from gptr_ros import InputError, Trajectory
from gptr_ros.geometry import rigid
from gptr_ros.io.files.settings import settings_from
from gptr_ros.simulation import motions
from gptr_ros.simulation.scenarios import to_ns

UP = np.array([0, 0, 9.80665])


def captured(seed=0, duration=15.0, outliers=0.01):
    """Hand-held poses at 100 Hz with 1 mm and 0.25° of noise, gaps of 0.15 s, and quaternions of either sign."""
    rng = np.random.default_rng(seed)
    motion, times = motions.swung_by_hand(rng, 0.0), np.arange(0, duration, 0.01)
    times = (times + rng.uniform(0, 1e-3, len(times)))[(times + 1) % 4 > 0.15]
    rotations, positions = motion.poses(times)
    is_wild = (rng.random(len(times)) < outliers)[:, None]
    positions += rng.normal(0, 1e-3 + 0.3 * is_wild, positions.shape)
    turns = rigid.rotation_from_vector(
        rng.normal(0, np.radians(0.25) + 1.0 * is_wild, positions.shape)
    )
    quats = rigid.quat_from_rotation(rotations @ turns) * rng.choice([-1, 1], (len(times), 1))
    return motion, to_ns(times), positions, quats, is_wild[:, 0]


def imu_errors(trajectory, motion, duration=15.0):
    times = np.arange(0.3, duration - 0.3, 0.013)
    spin, _, acceleration = motion.rates(times)
    force = ((acceleration + UP)[:, None] @ motion.poses(times)[0])[:, 0]
    readings = trajectory.imu(to_ns(times))
    return [
        np.sqrt(np.mean(np.sum((a - b) ** 2, axis=1)))
        for a, b in zip(readings, (spin, force), strict=True)
    ]


@pytest.mark.parametrize(("seed", "group"), [(0, "so3xr3"), (1, "so3xr3"), (2, "se3")])
def test_rates_from_noisy_poses_with_no_settings(seed, group):
    motion, times_ns, position, quats, is_wild = captured(seed)
    trajectory = Trajectory.fit(times_ns, position=position, quat_xyzw=quats, group=group)
    gyro, accel = imu_errors(trajectory, motion)
    assert gyro < 0.07 and accel < 0.2
    assert trajectory.sigma == pytest.approx((1e-3, np.radians(0.25)), rel=0.15)
    assert trajectory.outliers[is_wild].all() and trajectory.outliers[~is_wild].mean() < 0.005


@pytest.mark.real_data
def test_motion_capture_predicts_a_real_imu(data):
    def read(name):
        path = data / "tumvi/corners/mav0" / name / "data.csv"
        return np.loadtxt(path, np.int64, delimiter=",", usecols=0), np.loadtxt(
            path, delimiter=","
        )[:, 1:]

    (times_ns, poses), (imu_ns, readings) = read("mocap0"), read("imu0")
    trajectory = Trajectory.fit(times_ns, poses[:, :3], poses[:, [4, 5, 6, 3]])
    inside = (imu_ns > times_ns[0]) & (imu_ns < times_ns[-1])
    variances = (np.hstack(trajectory.imu(imu_ns[inside])) - readings[inside]).var(axis=0)
    assert variances[:3].sum() < 0.07**2 and variances[3:].sum() < 0.3**2


def test_positions_alone_in_any_order_and_far_from_the_origin():
    motion, times_ns, position, *_ = captured(duration=5.0)
    order, utm = np.random.default_rng(0).permutation(len(times_ns)), np.array([4e5, 5e6, 0])
    position[7] = np.nan
    trajectory = Trajectory.fit(times_ns[order].astype("datetime64[ns]"), (position + utm)[order])
    errors = (
        trajectory.states(to_ns(times := np.arange(0.1, 4.9, 0.1))).position
        - utm
        - motion.poses(times)[1]
    )
    assert np.abs(errors).max() < 0.005
    assert trajectory.covariances(times_ns[:1])[0, 0, 0] > 1


def test_exact_poses_and_given_settings():
    times = np.arange(0, 2, 0.05)
    position = np.outer(times**2, [1, 0, 0])
    exact = Trajectory.fit(to_ns(times), position, np.tile([0, 0, 0, 1], (40, 1)))
    np.testing.assert_allclose(exact.knots.acceleration, [[2, 0, 0]] * len(exact.knots), atol=1e-2)
    given = Trajectory.fit(
        to_ns(times), position, sigma=0.1, knot_spacing=0.2, linear_jerk=[1, 2, 3]
    )
    assert (given.sigma[0], given.knot_spacing, given.linear_jerk.tolist()) == (0.1, 0.2, [1, 2, 3])


@pytest.mark.parametrize(
    ("times_ns", "message"),
    [
        (np.arange(3) * 10**8, "4 different times"),
        (np.arange(9) * 10, "must be nanoseconds"),
        (np.arange(9.0), "integer"),
    ],
)
def test_bad_times_are_named(times_ns, message):
    with pytest.raises(InputError, match=message):
        Trajectory.fit(times_ns, np.zeros((len(times_ns), 3)))


def test_a_stiff_axis_holds_its_height_and_is_stored(tmp_path):
    times, rng = np.arange(0, 10, 0.1), np.random.default_rng(0)
    position = np.column_stack([np.sin(2 * times), np.cos(times), 0 * times]) + rng.normal(
        0, 0.05, (100, 3)
    )
    loose, stiff, matrix = (
        Trajectory.fit(to_ns(times), position, sigma=0.05, knot_spacing=0.1, linear_jerk=jerk)
        for jerk in (5.0, [5, 5, 0.01], np.diag([25, 25, 1e-4]))
    )
    assert stiff.knots.position[:, 2].std() < loose.knots.position[:, 2].std() / 1.5
    np.testing.assert_allclose(stiff.knots.position, matrix.knots.position, atol=1e-6)
    matrix.save(tmp_path / "a.npz")
    np.testing.assert_array_equal(
        Trajectory.load(tmp_path / "a.npz").linear_jerk, matrix.linear_jerk
    )
    assert settings_from(
        None, {"trajectory.linear_jerk": [5, 5, 0.01]}
    ).trajectory.model().linear_jerk == (5, 5, 0.01)


@pytest.mark.parametrize("jerk", [1e300, 0, [1, 2], [[1, 2, 0], [0, 1, 0], [0, 0, 1]], "fast"])
def test_a_jerk_that_is_none_is_refused(jerk):
    with pytest.raises(InputError, match="linear_jerk"):
        settings_from(None, {"trajectory.linear_jerk": jerk})


@pytest.fixture(scope="module")
def fitted():
    _, times_ns, position, quats, _ = captured(duration=2.0, outliers=0)
    return Trajectory.fit(times_ns, position, quats)


def test_samples_and_relative_poses_agree_by_monte_carlo(fitted):
    ends, draws = fitted.knot_times_ns[[10, 11, 25]], fitted.sample(600, seed=1)
    for i, j in (0, 1), (2, 0):
        mean = fitted.relative(ends[i], ends[j])
        found = [draw.states(ends) for draw in draws]
        turns = np.array([s.rotation[i].T @ s.rotation[j] for s in found])
        shifts = np.array([(s.position[j] - s.position[i]) @ s.rotation[i] for s in found])
        back = rigid.rotation_from_quat(mean.quat_xyzw[0]).T
        errors = np.hstack([rigid.vector_from_rotation(back @ turns), shifts - mean.position])
        whitened = np.linalg.solve(np.linalg.cholesky(mean.covariance[0]), errors.T)
        np.testing.assert_allclose(np.cov(whitened), np.eye(6), atol=0.2)
    spread = np.var([draw.knots.position[10] for draw in draws], axis=0)
    np.testing.assert_allclose(spread, fitted.covariances(ends[:1])[0].diagonal()[3:6], rtol=0.2)


def test_states_slice_and_give_columns(fitted):
    states = fitted.knots
    assert len(states[2:7]) == 5 and len(states[-1]) == 1
    np.testing.assert_array_equal(states.columns()["vz"], states.velocity[:, 2])
    assert len(states.columns()) == 19 and "so3xr3" in repr(fitted)
    moved = fitted.transform(fitted.knot_times_ns, [1, 2, 3])
    np.testing.assert_allclose(moved, states.rotation @ [1, 2, 3] + states.position, atol=1e-6)


def test_quaternions_keep_their_sign_through_whole_turns():
    times = np.arange(0, 4, 0.02)
    quats = rigid.quat_from_rotation(rigid.rotation_from_vector(np.outer(5 * times, [0, 0, 1])))
    trajectory = Trajectory.fit(to_ns(times), np.zeros((200, 3)), quats)
    single = np.vstack([trajectory.states([time_ns]).quat_xyzw for time_ns in to_ns(times)])
    assert np.abs(np.diff(single, axis=0)).max() < 0.1


def test_a_time_far_past_the_end_warns(fitted):
    with pytest.warns(UserWarning, match="10.0 s past"):
        fitted.states([fitted.end_ns + 10**10])


@pytest.mark.parametrize("speed", [0.0, 1.0])
def test_a_steady_spin_is_followed(speed):
    rng, t = np.random.default_rng(0), np.arange(0, 20, 0.02)
    noise = rigid.rotation_from_vector(rng.normal(0, 0.005, (len(t), 3)))
    quats = rigid.quat_from_rotation(rigid.rotation_from_vector(np.outer(t, [0, 0, 3])) @ noise)
    places = rng.normal(np.outer(np.sin(t), [speed, 0, 0]), 0.002)
    times_ns = np.rint(t * 1e9).astype(np.int64)
    gyro, _ = Trajectory.fit(times_ns, places, quats).imu(times_ns)
    assert np.abs(gyro - [0, 0, 3]).max() < 0.03
