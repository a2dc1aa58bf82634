"""One finite-difference check, applied to every factor."""

import numpy as np
import pytest
from support import MODELS, assert_close, differences, random_curve, random_states

from gptr_ros.factors.bounding_box import BoundingBox
from gptr_ros.factors.height import Height
from gptr_ros.factors.hover import Hover
from gptr_ros.factors.imu import Imu, ImuParameters
from gptr_ros.factors.point_to_plane import PointToPlane
from gptr_ros.factors.pose import Pose
from gptr_ros.factors.pose_fix import PoseFix
from gptr_ros.factors.position_fix import PositionFix
from gptr_ros.factors.range import Range, WithAnchorOffsets, WithLeverArm
from gptr_ros.factors.reframed import InWorld, OnBody
from gptr_ros.factors.relative_pose import RelativePose
from gptr_ros.factors.rigid_coupling import RigidCoupling
from gptr_ros.factors.scaled_imu import ScaledImu
from gptr_ros.factors.slab import Slab
from gptr_ros.factors.stillness import Stillness
from gptr_ros.factors.tdoa import Tdoa
from gptr_ros.factors.time_offset import TimeOffset
from gptr_ros.factors.velocity import Velocity
from gptr_ros.factors.whitened import Whitened
from gptr_ros.factors.without_heading import WithoutHeading
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.losses import Cauchy, Huber, Squared
from gptr_ros.solver.normal_equations import linearize
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel

TIMES = np.array([0, 0.05, 0.2, 0.2, 0.33, 0.4])
N = len(TIMES)


def imu(rng):
    sizes = zip(ImuParameters._fields, (3, 3, 2, 3, 3), strict=True)
    parameters = ImuParameters(
        *(Parameter(name, rng.normal(0, 0.4, size), 1.0) for name, size in sizes)
    )
    return Imu(
        TIMES, rng.uniform(0.5, 2, (N, 12)), parameters, rigid.rotation_from_vector([1, 2, -1])
    )


def scaled_imu(rng):
    scales = (Parameter("scale", rng.normal(0, 0.1, size), 1.0) for size in (9, 6))
    parameters = ImuParameters(*imu(rng).parameters)._replace(
        gravity_tilt=Parameter("gravity", [0.1, 0.2, 0.3], 1.0)
    )
    return ScaledImu(TIMES, rng.uniform(0.5, 2, (N, 12)), parameters, *scales)


FACTORS = {
    "scaled imu": scaled_imu,
    "imu": imu,
    "delayed": lambda rng: TimeOffset(
        imu(rng), Parameter("offset", 0.2, 1.0), np.full((N, 1), 0.1), rng.normal(size=(N, 6))
    ),
    "point to plane": lambda rng: PointToPlane(
        TIMES, rng.normal(size=(N, 3)), rng.normal(size=(N, 4))
    ),
    "point to plane, with an offset": lambda rng: PointToPlane(
        TIMES,
        rng.normal(size=(N, 3)),
        rng.normal(size=(N, 4)),
        0,
        Parameter("offset", 0.2, 1.0),
        np.ones(3),
    ),
    "range": lambda rng: Range(
        TIMES,
        *rng.uniform(1, 2, (2, N)),
        *rng.normal(size=(2, N, 3)),
        Parameter("offset", 0.2, 1.0),
    ),
    "tdoa": lambda rng: Tdoa(TIMES, *rng.uniform(1, 2, (2, N)), *rng.normal(size=(3, N, 3))),
    "relative pose": lambda rng: RelativePose(
        TIMES,
        rng.uniform(0.5, 2, N),
        *rng.uniform(0.5, 2, (2, N, 6)),
        rigid.transform_from_xyz_rpy([0.3, -0.2, 0.5, 20, 50, 100]),
        Parameter("scale", 0.2, 1.0),
    ),
    "stillness": lambda _: Stillness(TIMES, (0.5, 2.0, np.inf, 3.0)),
    "pose fix": lambda rng: PoseFix(
        TIMES, rng.normal(size=(N, 3)), random_curve(rng, angle=0.5).poses(TIMES)[:, :3]
    ),
    "velocity": lambda rng: Velocity(TIMES, rng.normal(size=(N, 3))),
    "height": lambda rng: Height(
        TIMES,
        rng.normal(size=(N, 1)),
        Parameter("offset", 0.3, 1),
        Parameter("tilt", [0.1, -0.2], 1),
        rigid.rotation_from_vector([0.3, 2.0, 0.1]),
    ),
    "whitened": lambda rng: Whitened(
        Velocity(TIMES, rng.normal(size=(N, 3))), np.tile(np.eye(3) + 0.3, (N, 1, 1)), Squared()
    ),
    "position fix": lambda rng: PositionFix(
        TIMES,
        rng.normal(size=(N, 3)),
        Parameter("", 0.2, 1),
        Parameter("", rng.normal(size=3), 1),
        about=0.001,
    ),
    "hover": lambda _: Hover(TIMES),
    "anchor offsets": lambda rng: WithAnchorOffsets(
        Range(
            TIMES,
            3 + 0 * TIMES,
            0.1 + 0 * TIMES,
            *rng.normal(size=(2, len(TIMES), 3)),
            Parameter("", 0.1, 1),
        ),
        Parameter("own", rng.normal(size=3), 1),
        np.arange(len(TIMES)) % 3,
    ),
    "range with a scale, offsets and a lever arm": lambda rng: WithLeverArm(
        WithAnchorOffsets(
            Range(
                TIMES,
                *rng.uniform(1, 2, (2, N)),
                *rng.normal(size=(2, N, 3)),
                Parameter("offset", 0.2, 1),
                Parameter("scale", 0.07, 1),
            ),
            Parameter("own", rng.normal(size=3), 1),
            np.arange(N) % 3,
        ),
        Parameter("arm", rng.normal(size=3), 1),
    ),
    "slab": lambda rng: Slab(
        TIMES, rng.normal(size=3), np.array([0.6, 0, 0.8]), np.array([-0.2, 0.1]), 0.3
    ),
    "within": lambda _: BoundingBox(TIMES, np.outer([-1, 1], [0.5, 0.2, 1.0]), 0.3),
    "pose": lambda rng: Pose(TIMES, random_states(rng, N)[:, :4], rng.uniform(0.5, 2, 6)),
}


def on_body(rng):
    turn, shift = (Parameter("mount", rng.normal(size=3), 1.0) for _ in range(2))
    return OnBody(
        Stillness(TIMES, (0.5, 2.0, np.inf, np.inf)),
        turn,
        shift,
        rigid.rotation_from_vector([1, 2, -1]),
    )


def in_world(rng, factor):
    alignment, nominal = (
        Parameter("alignment", rng.normal(size=6), 1.0),
        rigid.transform_from_xyz_rpy(range(10, 70, 10)),
    )
    return InWorld(
        factor, alignment, rigid.transform(nominal[:3, :3], [1, 2, 3]), rng.normal(size=3)
    )


FACTORS["rates on the body, in a world"] = lambda rng: in_world(rng, on_body(rng))
FACTORS["pose on the body"] = lambda rng: OnBody(
    FACTORS["pose"](rng), *on_body(rng).parameters, np.eye(3)
)
FACTORS["range in a world"] = lambda rng: in_world(rng, FACTORS["range"](rng))


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize("angle", [0, 1.0, np.pi - 1e-3])
def test_jacobians(rng, name, angle):
    factor, states = FACTORS[name](rng), random_curve(rng, angle=angle).states(TIMES)
    values, rows = (
        [parameter.initial for parameter in factor.parameters],
        8 if factor.needs_rates else 4,
    )

    def evaluate(step=(0,) * 18, which=None, change=0):
        moved = np.ascontiguousarray(
            state.retract(states, np.tile(np.array(step, float), (N, 1)))[:, :rows]
        )
        return factor.evaluate(
            moved, *(v + change if i == which else v for i, v in enumerate(values))
        )

    by_state, *by_values = evaluate()[1]
    assert_close(by_state, differences(lambda d: evaluate(d)[0], 18)[..., : by_state.shape[2]])
    for i, jacobian in enumerate(by_values):
        assert_close(
            jacobian, differences(lambda d, i=i: evaluate(which=i, change=d)[0], len(values[i]))
        )


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize(("group", "kinematics"), MODELS)
def test_the_normal_equations_hold_the_gradient_of_the_cost(rng, name, group, kinematics):
    """At knots too, where a time's interval hangs on rounding."""
    factor, curve = FACTORS[name](rng), random_curve(rng, group, kinematics, 0.05, count=9, dt=0.05)
    factor.times = np.array([0, 0.15, 0.3, 0.3, 0.35, 0.4])
    curve = Curve(MotionModel(0.05, group, kinematics, 1e4, 1e4), 0.0, curve.knots)
    problem = Problem.starting_from([curve], np.ones(18), factor.parameters)
    problem = problem.retract(rng.normal(0, 0.1, (9, 18)), rng.normal(0, 0.1, len(problem.values)))
    system, gradient = linearize(problem, [factor]), np.zeros(162 + len(problem.values))
    border = np.arange(162, len(gradient))
    gradient[np.r_[:18, border]] += system.prior[:-1, -1]
    for k, block in enumerate(system.blocks):
        gradient[np.r_[18 * k : 18 * k + 36, border]] += block[:-1, -1]

    def cost(step):
        return linearize(problem.retract(step[:162].reshape(9, 18), step[162:]), [factor]).cost

    assert_close(gradient, differences(cost, len(gradient)))


@pytest.mark.parametrize("loss", [Squared(), Huber(1.5), Cauchy(2.0)])
def test_a_loss_weighs_by_its_own_slope(loss):
    squares = np.array([0.01, 1, 2.2, 2.3, 50])
    assert_close(loss(squares)[1], differences(lambda d: loss(squares + d)[0], 1)[:, 0])


def test_a_blind_factor_keeps_all_but_its_jacobian_by_the_heading(rng):
    factor, states = imu(rng), random_curve(rng).states(TIMES)
    inputs = states, *(parameter.initial for parameter in factor.parameters)
    seeing, blind = (
        f.evaluate(*inputs)[1][0][..., :3] @ np.swapaxes(states[:, :3], 1, 2)
        for f in (factor, WithoutHeading(factor))
    )
    assert np.abs(seeing[..., 2]).max() > 0.1
    assert_close(blind, seeing * [1, 1, 0])


def test_the_rigid_coupling(rng):
    turn, shift = (Parameter(name, rng.normal(size=3), 1.0) for name in ("turn", "shift"))
    factor = RigidCoupling(TIMES, 1, turn, shift)
    inputs = [random_states(rng, N), random_states(rng, N), turn.initial, shift.initial]
    for i, jacobian in enumerate(factor.evaluate(*inputs)[1]):

        def moved(step, i=i):
            changed = state.retract(inputs[i], np.tile(step, (N, 1))) if i < 2 else inputs[i] + step
            return factor.evaluate(*inputs[:i], changed, *inputs[i + 1 :])[0]

        assert_close(jacobian, differences(moved, jacobian.shape[2]))
    mount = rigid.transform(rigid.rotation_from_vector(turn.initial), shift.initial)
    assert_close(
        factor.evaluate(inputs[0], state.change_body(inputs[0], mount)[0], *inputs[2:])[0], 0
    )
