"""The factors of a robot on a floor, and of an IMU whose driver takes gravity out."""

import numpy as np
import pytest
from support import assert_close, differences, random_states

from gptr_ros.factors.imu import GRAVITY, Imu, ImuParameters
from gptr_ros.factors.planar_motion import PlanarMotion
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Parameter
from gptr_ros.trajectory import state

TIMES = np.arange(4) / 10
PLANE = rigid.transform_from_xyz_rpy([1, -2, 0.5, 20, -35, 70])


def imu(rng, spread=0.4, senses_gravity=False):
    sizes = zip(ImuParameters._fields, (3, 3, 2, 3, 3), strict=True)
    parameters = ImuParameters(*(Parameter(n, rng.normal(0, spread, k), 1.0) for n, k in sizes))
    samples = np.hstack([rng.normal(0, spread, (4, 6)), np.ones((4, 6))])
    return Imu(TIMES, samples, parameters, np.eye(3), senses_gravity)


@pytest.mark.parametrize("make", [imu, lambda _: PlanarMotion(TIMES, PLANE, 0.5, 2.0)])
def test_jacobians(rng, make):
    factor = make(rng)
    inputs = [random_states(rng, 4), *(parameter.initial for parameter in factor.parameters)]
    for i, jacobian in enumerate(factor.evaluate(*inputs)[1]):

        def moved(step, i=i):
            padded = np.tile(np.pad(step, (0, 18 - len(step))), (4, 1))
            changed = inputs[i] + step if i else state.retract(inputs[0], padded)
            return factor.evaluate(*inputs[:i], changed, *inputs[i + 1 :])[0]

        assert_close(jacobian, differences(moved, jacobian.shape[2]))


@pytest.mark.parametrize("senses_gravity", [True, False])
def test_what_an_imu_at_rest_should_read(rng, senses_gravity):
    factor = imu(rng, 0.0, senses_gravity)
    residuals, _ = factor.evaluate(state.at_rest(4), *(p.initial for p in factor.parameters))
    assert_close(residuals, np.tile([0, 0, 0, 0, 0, GRAVITY * senses_gravity], (4, 1)))


def test_only_leaving_the_plane_costs():
    moves = [[3, 4, 0, 0, 0, 50], [0, 0, 1, 0, 0, 0], [0, 0, 0, 30, 0, 0], [0, 0, 0, 0, 30, 0]]
    poses = PLANE @ np.array([rigid.transform_from_xyz_rpy(move) for move in moves])
    rows = np.concatenate([poses[:, :3, :3], poses[:, None, :3, 3]], axis=1)
    residuals, _ = PlanarMotion(TIMES, PLANE, 0.5, 2.0).evaluate(rows)
    assert_close(residuals, np.array([[0, 0, 0], [0, 0, 0.5], [0, 1, 0], [-1, 0, 0]]))
