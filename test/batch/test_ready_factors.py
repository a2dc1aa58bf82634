"""Our own factors, as `gptr_ros.extension` offers them. Rows come in no order of time."""

import numpy as np
import pytest

from gptr_ros import InputError, Trajectory
from gptr_ros.extension import Cauchy, Parameter, check_jacobians, factors, solve, state
from gptr_ros.geometry import rigid
from gptr_ros.simulation import motions
from gptr_ros.simulation.flight import ANCHORS
from gptr_ros.trajectory.states import unpack

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MOTION = motions.swung_by_hand(np.random.default_rng(0), 0.0)
TIMES = np.random.default_rng(1).uniform(0, 3, 1500)
ROTATIONS, POSITIONS = MOTION.poses(TIMES)
MOUNT, LENS = [0.1, -0.2, 0.05, 20, -30, 100], [400.0, 410, 320, 240, -0.05]
body_T_sensor = rigid.transform_from_xyz_rpy(MOUNT)
SENSOR = MOTION.mounted(body_T_sensor[:3, :3], body_T_sensor[:3, 3])


def solved(*given):
    """The noise is what each factor was told, so the residuals are of size one and the path is found."""
    knots = state.at_rest(61)
    knots[:, :3], knots[:, 3] = MOTION.poses(np.arange(61) * 0.05)
    knots[:, 3] += 0.1
    solution = solve(Trajectory(unpack(knots), 0, 0.05, angular_jerk=15, linear_jerk=15), given)
    found = solution.trajectory.states(np.rint(TIMES * 1e9).astype(int)).position
    assert solution.converged and np.abs(found - POSITIONS).mean() < 0.01
    assert solution.residuals(given[0]).std() == pytest.approx(1, abs=0.1)
    return solution


def assert_found(solution, parameter, truth, within):
    sigma = solution.sigma(parameter)
    assert (np.abs(solution.value(parameter) - truth) < 4 * sigma).all() and sigma.max() < within


def poses(rng):
    sigma = np.outer(rng.uniform(1, 3, len(TIMES)), [0.003, 0.001])
    turns = rigid.rotation_from_vector(rng.normal(0, sigma[:, 1:], POSITIONS.shape))
    quats = rigid.quat_from_rotation(ROTATIONS @ turns)
    return factors.poses(TIMES, rng.normal(POSITIONS, sigma[:, :1]), quats, sigma=sigma)


def test_poses_with_a_sigma_each(rng):
    assert check_jacobians(poses(rng)) < 1e-6
    solved(poses(rng))


def test_ranges_and_tdoas_from_a_tag(rng):
    anchors, references = ANCHORS[rng.integers(0, 4, (2, len(TIMES))) * 2 + [[0], [1]]]
    anchors = np.where(rng.random((len(TIMES), 1)) < 0.5, anchors, np.roll(references, 1, axis=0))
    far, near = (np.linalg.norm(SENSOR.poses(TIMES)[1] - a, axis=1) for a in (anchors, references))
    offset, shared = Parameter("offset", 0, 1), {"sigma": 0.02, "tag": MOUNT[:3]}
    ranges = factors.ranges(TIMES, rng.normal(far + 0.2, 0.02), anchors, offset=offset, **shared)
    assert_found(solved(ranges, poses(rng)), offset, 0.2, 0.002)
    tdoas = factors.tdoas(TIMES, rng.normal(far - near, 0.02), anchors, references, **shared)
    solved(tdoas, poses(rng))


@pytest.mark.parametrize("mount", [MOUNT, body_T_sensor.round(4)])
def test_an_imu_on_a_mount_gives_its_biases(rng, mount):
    gyro, _, acceleration = SENSOR.rates(TIMES)
    accel = np.einsum("ni,nij->nj", np.add(acceleration, [0, 0, 9.80665]), SENSOR.poses(TIMES)[0])
    biases = {name: Parameter(name, np.zeros(3), 1) for name in ("gyro_bias", "accel_bias")}
    samples = rng.normal(gyro + 0.02, 0.01), rng.normal(accel - 0.1, 0.05)
    imu = factors.imu(TIMES, *samples, sigma=(0.01, 0.05), mount=mount, **biases)
    solution = solved(imu, poses(rng))
    assert_found(solution, biases["gyro_bias"], 0.02, 0.002)
    assert_found(solution, biases["accel_bias"], -0.1, 0.02)


def test_points_on_planes(rng):
    points, normals = rng.normal(0, 3, (2, len(TIMES), 3))
    centres = rng.normal(np.einsum("nij,nj->ni", ROTATIONS, points) + POSITIONS, 0.01)
    solved(factors.point_to_plane(TIMES, points, normals, centres, sigma=0.01))


def seen(rng, delay=0.0):
    local = np.column_stack([rng.uniform(-0.6, 0.6, (len(TIMES), 2)), np.ones(len(TIMES))])
    bent = local[:, :2] * (1 + LENS[4] * (local[:, :2] ** 2).sum(axis=1, keepdims=True))
    rotations, positions = SENSOR.poses(TIMES + delay)
    landmarks = np.einsum("nij,nj->ni", rotations, local * rng.uniform(2, 6, (len(TIMES), 1)))
    return rng.normal(bent * LENS[:2] + LENS[2:4], 0.5), landmarks + positions


def test_reprojection_calibrates_a_camera(rng):
    lens = Parameter("lens", np.multiply(LENS, 1.01), [10, 10, 10, 10, 0.1])
    free = {name: Parameter(name, np.zeros(3), 0.1) for name in ("turn", "shift")}
    free["time_offset"] = Parameter("time_offset", 0, 0.02)
    mount = np.add(MOUNT, [0.02, 0, 0, 0, 0, 0])
    camera = factors.reprojection(TIMES, *seen(rng, 0.003), lens, sigma=0.5, mount=mount, **free)
    solution = solved(camera, poses(rng))
    assert_found(solution, lens, LENS, 1)
    assert_found(solution, free["shift"], [-0.02, 0, 0], 0.002)
    assert_found(solution, free["time_offset"], 0.003, 3e-4)
    states = state.at_rest(len(TIMES))
    states[:, :3], states[:, 3], states[:, 4:] = ROTATIONS, POSITIONS, 0.5
    assert check_jacobians(camera, states) < 1e-5


def test_a_landmark_behind_the_camera_pulls_nothing(rng):
    pixels, landmarks = seen(rng)
    landmarks[7] = 2 * SENSOR.poses(TIMES)[1][7] - landmarks[7]
    camera = factors.reprojection(
        TIMES, pixels, landmarks, LENS, sigma=0.5, mount=MOUNT, loss=Cauchy(3)
    )
    assert np.flatnonzero(solved(poses(rng), camera).residuals(camera)[:, 0] > 10).tolist() == [7]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: factors.poses([0], [0, 0, 0], [0, 0, 0, 1], sigma=1), "metres, radians"),
        (lambda: factors.poses([0], [0, 0, 0], [0, 0, 0, 0], sigma=(1, 1)), "zero in row 0"),
        (lambda: factors.ranges([0, 1], [1, np.nan], [0, 0, 0], sigma=1), "not finite in row 1"),
        (lambda: factors.ranges([0, 1], [1, 1], ANCHORS, sigma=1), r"anchors .* needs \(2, 3\)"),
        (lambda: factors.ranges([0], [1], [0, 0, 0], sigma=0), "positive"),
        (lambda: factors.ranges([0], [1], [0, 0, 0], sigma=1, loss=Cauchy), "loss must"),
        (lambda: factors.ranges([0], ["far"], [0, 0, 0], sigma=1), "array of numbers"),
        (lambda: factors.imu([0], [0] * 3, [0] * 3, sigma=(1, 1), gyro_bias=0), r"needs \(3,\)"),
        (lambda: factors.imu([0], [0] * 3, [0] * 3, sigma=(1, 1), mount=2 * np.eye(4)), "rigid"),
        (lambda: factors.reprojection([0], [0, 0], [0, 0, 1], LENS, sigma=1, model="ds"), "xi"),
        (lambda: factors.reprojection([0], [0, 0], [0, 0, 1], LENS, sigma=1, model=""), "radtan"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
