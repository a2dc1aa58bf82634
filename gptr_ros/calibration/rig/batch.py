"""All sensors and the IMU in one problem, which is solved a few times, as each round moves stamps, weights and maps."""

import warnings
from collections.abc import Sequence

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Bools, Floats
from gptr_ros.batch.solve import BatchSolution, solve
from gptr_ros.calibration.rig.findings import Finding
from gptr_ros.calibration.rig.parts import Part
from gptr_ros.calibration.start import Inertial, resampled
from gptr_ros.factors.imu import Imu, ImuParameters
from gptr_ros.factors.mounted import Mounted
from gptr_ros.geometry import rigid
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel
from gptr_ros.trajectory.states import unpack
from gptr_ros.trajectory.trajectory import Trajectory

_ROUNDS, _ITERATIONS, _TOLERANCE = 5, 15, 0.1
_PINNED = 1e-4  # σ in radians and metres


class _Origin(Factor):
    """The world is level, and the body starts at its origin and along its x."""

    def __init__(self, rotation: Floats) -> None:
        self.times, self._rotation = np.zeros(1), rotation

    def residuals(self, *inputs: Floats) -> Floats:
        turn = rigid.vector_from_rotation(inputs[0][:, state.ROTATION] @ self._rotation.T)
        return np.hstack([turn[:, 2:], inputs[0][:, state.POSITION]]) / _PINNED


class RigBatch:
    def __init__(
        self, parts: Sequence[Part], samples: Timeline, curve: Curve, origin_ns: int
    ) -> None:
        """The `curve` is a first trajectory of the body, from `first_curve`. The parts have been placed on it."""
        self.parts, self._samples, self._scales = parts, samples.between(0, curve.end), np.ones(2)
        fixed = Parameter("", np.zeros(3), 0.0)
        self._imu = ImuParameters(
            Parameter("gyro_bias", np.zeros(3), 0.1, unit="rad/s"),
            Parameter("accel_bias", np.zeros(3), 0.5, unit="m/s²"),
            Parameter(
                "gravity", np.zeros(3), [_PINNED, _PINNED, 0.01]
            ),  # its size takes up the accelerometer's scale
            fixed,
            fixed,
        )
        model = vars(curve.model).copy()
        guess: Trajectory | BatchSolution = Trajectory(
            unpack(curve.knots), origin_ns, model.pop("dt"), **model
        )
        self.problem, origin = (
            Problem.starting_from([curve], START_SIGMA),
            _Origin(curve.knots[0, state.ROTATION]),
        )
        for round_ in range(_ROUNDS):
            self._factors = {part: part.factors(self.problem, round_) for part in parts}
            factors = [
                origin,
                self._inertial(round_),
                *(f for own in self._factors.values() for f in own),
            ]
            with warnings.catch_warnings():
                warnings.simplefilter(
                    "ignore"
                )  # a round need not converge, as the next goes on from it
                self.solution = guess = solve(
                    guess, factors, iterations=_ITERATIONS, tolerance=_TOLERANCE
                )
            self.problem = guess.problem

    @property
    def misfit(self) -> float:
        """Under the stated σ, so that rival solutions of the same measurements compare."""
        squares = [
            np.sum(self.residuals(part, as_given=False)[1] ** 2, axis=1) for part in self.parts
        ]
        inertial = self.problem.residuals(
            Imu(self._samples.times, self._samples["samples"], self._imu, np.eye(3))
        )
        return float(sum(np.log1p(each).sum() for each in (*squares, inertial**2)))

    def finding(self, part: Part) -> Finding:
        problem, mount, factors = self.problem, part.mount, self._factors[part]
        found = Finding(
            part.name,
            part.body_T_sensor(problem),
            float(problem.value(mount.offset)[0]),
            self.solution.covariance(*mount[:3])
            if factors
            else np.diag(np.hstack([p.sigma for p in mount[:3]]) ** 2),
            self._applies(factors[0]) if factors else np.ones(7, bool),
        )
        found.residuals = self._before_and_after(part) if factors else None
        found.keep_what_is_unobserved(part.given, problem.curve.knots[:, state.ROTATION])
        return found

    def residuals(self, part: Part, as_given: bool) -> tuple[Floats, Floats]:
        """Times and residuals in stated σ, on the final trajectory."""
        problem, mount, factor = self.problem, part.mount, self._factors[part][0]
        if as_given:
            turn = rigid.vector_from_rotation(part.given[:3, :3] @ mount.nominal.T)
            for parameter, value in zip(
                mount[:3], (turn, part.given[:3, 3], np.zeros(1)), strict=True
            ):
                problem = problem.with_value(parameter, value)
        return factor.times, part.scale * problem.residuals(factor)

    def _before_and_after(self, part: Part) -> tuple[float, float]:
        before, after = (
            np.median(np.linalg.norm(self.residuals(part, as_given)[1], axis=1))
            for as_given in (True, False)
        )
        return float(before), float(after)

    def _applies(self, factor: Factor) -> Bools:
        assert isinstance(factor, Mounted)
        by_turn, by_shift, by_offset = self.problem.evaluate(factor)[1][1][1:4]
        return np.repeat([by_turn.any(), by_shift.any(), by_offset.any()], [3, 3, 1])

    def _inertial(self, round_: int) -> Factor:
        """Its σ are widened by as much as the last round's residuals ask."""

        def factor() -> Factor:
            samples = self._samples["samples"].copy()
            samples[:, 6:] *= self._scales.repeat(3)
            return Imu(self._samples.times, samples, self._imu, np.eye(3))

        if round_:
            sizes = np.quantile(
                np.abs(self.problem.residuals(factor())).reshape(-1, 2, 3), 0.68, axis=(0, 2)
            )
            self._scales = np.maximum(self._scales * sizes, 1)
        return factor()


def first_curve(
    times: Floats, poses: Floats, imu: Inertial, model: MotionModel, is_level: bool
) -> Curve:
    """The body's states from time zero on, through rough poses of it."""
    world_T_rough = np.eye(4)
    if not is_level:
        force = (poses[:, state.ROTATION] @ resampled(times, imu.times, imu.accel)[..., None]).mean(
            axis=0
        )[:, 0]
        world_T_rough[:3, :3] = rigid.level(force)
    at = np.arange(0, times[-1], model.dt)
    nearest, knots = np.searchsorted((times[1:] + times[:-1]) / 2, at), state.at_rest(len(at))
    knots[:, state.ROTATION] = (poses[:, state.ROTATION] @ np.swapaxes(imu.attitudes(times), 1, 2))[
        nearest
    ] @ imu.attitudes(at)
    path = scipy.interpolate.CubicSpline(times, poses[:, state.POSITION])
    knots[:, state.POSITION], knots[:, state.VELOCITY] = (
        path(np.maximum(at, times[0]), order) for order in (0, 1)
    )
    knots[:, state.OMEGA] = resampled(at, imu.times, imu.gyro)
    first = world_T_rough @ state.pose_of(knots[0])
    heading = rigid.rotation_from_vector([0, 0, -np.arctan2(first[1, 0], first[0, 0])])
    world_T_rough = rigid.transform(heading, -heading @ first[:3, 3]) @ world_T_rough
    return Curve(model, 0.0, state.change_world(knots, world_T_rough)[0])
