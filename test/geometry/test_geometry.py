import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from support import assert_close, differences

from gptr_ros.geometry import rigid, so3

ANGLES = [0, 1e-9, 1e-4, 0.31, 0.32, 1.0, 1.999, 2.001, np.pi - 1e-6]


def turn_of(rng, angle):
    axis = rng.normal(size=3)
    return angle * axis / np.linalg.norm(axis)


@pytest.mark.parametrize("angle", ANGLES)
def test_rotations_agree_with_scipy(rng, angle):
    for theta in (turn_of(rng, angle) for _ in range(10)):
        expected = Rotation.from_rotvec(theta).as_matrix()
        assert_close(so3.exp(tuple(theta)), expected, 1e-14)
        assert_close(rigid.rotation_from_vector(theta), expected, 1e-14)
        assert_close(so3.log(expected), theta, 1e-12)
        assert_close(rigid.vector_from_rotation(expected), theta, 1e-12)


@pytest.mark.parametrize("angle", [*ANGLES, 5.0])
def test_right_jacobian_and_its_derivatives(rng, angle):
    theta, v = turn_of(rng, angle), rng.normal(size=3)
    here, e = Rotation.from_rotvec(theta), so3.series(theta)

    def jacobian(at):
        return np.array(so3.right_jacobian(at))

    def gradient(at):
        return np.array(so3.jacobian_gradient(so3.series(at), at, v))

    expected = differences(lambda d: (here.inv() * Rotation.from_rotvec(theta + d)).as_rotvec(), 3)
    assert_close(jacobian(theta), expected, 1e-8)
    assert_close(rigid.right_jacobian(theta), expected, 1e-8)
    assert_close(gradient(theta), differences(lambda d: jacobian(theta + d) @ v, 3), 1e-8)
    assert_close(
        so3.jacobian_rate(e, theta, v), differences(lambda d: jacobian(theta + d), 3) @ v, 1e-8
    )
    assert_close(
        so3.jacobian_curvature(e, theta, v), differences(lambda d: gradient(theta + d) @ v, 3), 1e-8
    )


@pytest.mark.parametrize("angle", ANGLES)
def test_dual_numbers_give_the_adjoint_of_se3(rng, angle):
    theta, rho = turn_of(rng, angle), rng.normal(size=3)
    ad = np.block([[rigid.hat(theta), np.zeros((3, 3))], [rigid.hat(rho), rigid.hat(theta)]])
    result = np.array(so3.exp(so3.dual(theta, rho)))
    assert_close(np.vstack([result.real, result.imag / so3.EPSILON]), expm(ad)[:, :3], 1e-13)


@pytest.mark.parametrize("rpy", [(10, 20, 30), (170, -80, -120), (25, 90, 0), (0, -90, 40)])
def test_roll_pitch_yaw_round_trip(rpy):
    pose = rigid.transform_from_xyz_rpy([1, 2, 3, *rpy])
    assert_close(pose[:3, :3], Rotation.from_euler("xyz", rpy, degrees=True).as_matrix())
    assert_close(rigid.transform_from_xyz_rpy(rigid.xyz_rpy_from_transform(pose)), pose)


@pytest.mark.parametrize("up", [(0, 0, 2), (0, 0, -1), (1, 0, 0), (0.3, -0.2, -0.9)])
def test_level_turns_up_to_z(up):
    assert_close(rigid.level(np.array(up)) @ up, [0, 0, np.linalg.norm(up)])
