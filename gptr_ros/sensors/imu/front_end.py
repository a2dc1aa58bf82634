"""The IMU's front end."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import Self

from gptr_ros.arrays import Floats
from gptr_ros.factors.imu import GRAVITY, Imu, ImuParameters, gravity_vector
from gptr_ros.factors.time_offset import TimeOffset
from gptr_ros.geometry import rigid, so3
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.imu.buffer import ImuBuffer
from gptr_ros.sensors.imu.late_mount import LateMount
from gptr_ros.sensors.imu.rest import Rest
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.interpolation import ON_A_KNOT

_LEAST_NOISE = 2e-4, 2e-3  # densities of a good MEMS gyro and accelerometer, in SI units
_MISFIT_SMOOTHING = 0.3  # the newest update's share in the running misfit
_GLIDE = np.repeat([np.inf, np.inf, np.inf, 0.7, np.inf, 0.1], 3)  # σ of the first state
_RESTAMP = 0.002  # seconds; the samples' times are moved by the offset in such steps
_LEAKAGE = (
    0.03  # m/s²/√s; a driver that takes gravity out leaves in what its own tilt error lets through
)
_TILT_WALK, _TILT_WITH_TRAVEL = 1e-4, 3e-4  # of a map against gravity, in rad/√s and rad/√m
_AT_ODDS = 4.0  # a misfit, in σ, that vibration does not explain
_MOUNT_SIGMA = 0.1  # radians and metres, where the mount is estimated


class ImuSensor(Sensor):
    """The body frame. The trajectory itself may be another sensor's, so the mount lives here."""

    locates = False

    def __init__(
        self,
        name: str,
        settings: ImuSettings,
        imu_T_track: Floats | None = None,
        estimate_mount: bool = False,
        estimate_offset: bool = False,
    ) -> None:
        super().__init__(name)
        self.imu, self.senses_gravity = self, settings.gravity != "removed"
        accel_walk = (
            settings.accel_bias_walk
            if self.senses_gravity
            else max(settings.accel_bias_walk, _LEAKAGE)
        )
        self.buffer = ImuBuffer(name, settings, _LEAST_NOISE)
        self.nominal = np.eye(4) if imu_T_track is None else imu_T_track
        self.is_beside_map = False
        """Whether the solver's frame is a LiDAR's map, which tilts against gravity as it grows."""
        self.late_mount: LateMount | None = None
        self._begins_quietly = False
        self._offset = Parameter(
            "imu_time_offset", 0.0, settings.time_offset_sigma * estimate_offset, 1e-5, "s"
        )
        self._applied = 0.0
        self._retired = -np.inf, -np.inf  # up to which time, and up to which stamp
        self.parameters: ImuParameters = ImuParameters(
            Parameter(
                "gyro_bias", np.zeros(3), settings.gyro_bias, settings.gyro_bias_walk, "rad/s"
            ),
            Parameter("accel_bias", np.zeros(3), settings.accel_bias, accel_walk, "m/s²"),
            Parameter("gravity_tilt", np.zeros(2), 0.5 * self.senses_gravity, _TILT_WALK, "rad"),
            Parameter("mount_rotation", np.zeros(3), _MOUNT_SIGMA * estimate_mount, unit="rad"),
            Parameter(
                "mount_translation", self.nominal[:3, 3], _MOUNT_SIGMA * estimate_mount, unit="m"
            ),
        )

    def imu_T_track(self, problem: Problem) -> Floats:
        turn, shift = map(
            problem.value, (self.parameters.mount_rotation, self.parameters.mount_translation)
        )
        return rigid.transform(self.nominal[:3, :3] @ np.array(so3.exp(tuple(turn))), shift)

    def up(self, problem: Problem) -> Floats:
        return -gravity_vector(problem.value(self.parameters.gravity_tilt))[0] / GRAVITY

    def copy_samples(self, empty: bool = False) -> ImuBuffer:
        return self.buffer.copy(empty)

    def propagator(self) -> Callable[[ImuBuffer, float, float], list[Factor]]:
        frozen = self._frozen()

        def factors(samples: ImuBuffer, start: float, end: float) -> list[Factor]:
            frozen.buffer = samples
            return frozen.factors(start, end)

        return factors

    def add(self, times: Floats, measurements: ImuSamples) -> None:
        self.buffer.add(times, measurements)

    def factors(self, start: float, end: float) -> list[Factor]:
        if not len(span := self._span(start, end)):
            return []
        times = np.maximum(span.times + self._applied, start)
        factor = self._factor(times, span["samples"])
        if self._offset.free:
            factor = TimeOffset(factor, self._offset, (times - span.times)[:, None], span["slopes"])
        return [factor]

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        """Integrate the gyro, and take the mean specific force for up. The other sensors refine that."""
        if self.late_mount:
            problem = self.late_mount.start(problem)
        span, curve = self.buffer.between(problem.curve.start, end), problem.curve
        if not len(span):
            return problem
        in_track = span["samples"][:, :6].reshape(-1, 2, 3) @ self.nominal[:3, :3]
        fine = np.linspace(curve.start, curve.end, 5 * len(curve.knots) - 4)
        rates = np.column_stack([np.interp(fine, span.times, axis) for axis in in_track[:, 0].T])
        rotations = [np.eye(3)]
        for turn in rigid.rotation_from_vector(
            (rates[1:] + rates[:-1]) / 2 * np.diff(fine)[:, None]
        ):
            rotations.append(rotations[-1] @ turn)
        knots = state.at_rest(len(curve.knots))
        knots[:, state.ROTATION], knots[:, state.OMEGA] = rotations[::5], rates[::5]
        force = (
            curve.with_knots(knots)
            .to_world(span.times, np.ascontiguousarray(in_track[:, 1]))
            .mean(axis=0)
        )
        if self.senses_gravity and force.any():
            knots, _ = state.change_world(knots, rigid.transform(rigid.level(force)))
        return problem.restarted([curve.with_knots(knots)])

    def begin(self, problem: Problem, end: float) -> None:
        span = self.buffer.measured(problem.curve.start, end)
        self._begins_quietly = bool(len(span)) and Rest().judge(
            span.times, span["samples"][:, :6], np.zeros(3), 0.0
        )

    def revise(self, problem: Problem) -> Problem:
        """A quiet start is at rest or in a slow glide. That matters only where nothing measures the speed."""
        quiet, self._begins_quietly = self._begins_quietly, False
        problem = problem.with_parameters([self._offset])
        if self.late_mount:
            problem = self.late_mount.revise(problem)
        self._applied = _RESTAMP * round(problem.value(self._offset)[0] / _RESTAMP)
        if not quiet:
            return problem
        steady = problem.prior.knot.copy()
        steady[:, state.ACCELERATION] = 0
        return replace(problem, prior=replace(problem.prior, knot=steady)).constrained(
            np.diag(1 / _GLIDE)
        )

    def retire(self, solution: Solution, until: float) -> None:
        problem = solution.problem
        if len(old := self._span(problem.curve.start, until)):
            residuals = problem.residuals(self.factors(problem.curve.start, until)[0])
            deviations = [
                np.abs(problem.value(p) - p.initial).max() / p.sigma.max()
                for p in (*self.parameters[::3], self._offset)
                if p.free
            ]
            self.misfit += _MISFIT_SMOOTHING * (
                max(np.sqrt(np.mean(residuals**2)), *deviations) - self.misfit
            )
            self.record("gyro", residuals[:, :3])
            self.record("accel", residuals[:, 3:])
            self.counts["used"] += int(old["counts"].sum())
        speed = np.linalg.norm(problem.curve.knots[0, state.VELOCITY])
        if self.is_beside_map:
            self.parameters.gravity_tilt.walk[:] = np.hypot(
                _TILT_WALK, _TILT_WITH_TRAVEL * np.sqrt(speed)
            )
        self._judge()
        self._retired = until, max(until - self._applied, self._retired[1])
        self.buffer.forget_before(until)

    def findings(self) -> dict[str, Any]:
        return dict(zip(("gyro_unit", "accel_unit"), self.buffer.units or (), strict=False))

    def _judge(self) -> None:
        if self.misfit > _AT_ODDS:
            self.report(
                Condition.CONTRADICTED,
                f"{self.name} is at odds with the other sensors: check its mount and clock",
            )
        else:
            self.report(Condition.TRACKING)

    def _frozen(self) -> Self:
        """A copy that later updates leave alone, for another thread to use."""
        return copy.copy(self)

    def _span(self, start: float, end: float) -> Timeline:
        """The window's first sample follows the last that left, even if the offset has changed since."""
        time, stamp = self._retired
        first = stamp if abs(start - time) < ON_A_KNOT else start - self._applied
        return self.buffer.between(first, max(end - self._applied, first))

    def _factor(self, times: Floats, samples: Floats) -> Factor:
        return Imu(
            times, samples, self.parameters, self.nominal[:3, :3].copy(), self.senses_gravity
        )
