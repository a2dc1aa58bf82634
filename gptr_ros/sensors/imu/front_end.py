"""The IMU's front end."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.imu import GRAVITY, Imu, ImuParameters, gravity_vector
from gptr_ros.factors.reframed import InWorld
from gptr_ros.factors.time_offset import TimeOffset
from gptr_ros.geometry import rigid, so3
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Stream
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.imu.attitude_guess import first_attitudes
from gptr_ros.sensors.imu.buffer import ImuBuffer
from gptr_ros.sensors.imu.heading import Heading
from gptr_ros.sensors.imu.late_mount import LateMount
from gptr_ros.sensors.imu.replay import GAP, ImuReplay, averaged
from gptr_ros.sensors.imu.rest import Rest, RestPrior
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.sensors.imu.split_imu import ImuJoiner, decoder
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.replay import near
from gptr_ros.sensors.roles import MapLocalizer, Mapper, PositionSource, SeesMotion
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.sensors.tape import Tape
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
# m/s²/√s. A driver that takes gravity out leaves in what its own tilt error lets through.
_LEAKAGE = 0.03
_TILT_WALK, _TILT_WITH_TRAVEL = 1e-4, 3e-4  # of a map against gravity, in rad/√s and rad/√m
_AT_ODDS = 4.0  # a misfit, in σ, that vibration does not explain
_MOUNT_SIGMA = 0.1  # radians and metres, where the mount is estimated
_GYRO_NOISE_ALONE = 2e-3  # rad/s/√Hz; between positions, errors of scale and alignment tell too
_TILT_SIGMA = 0.5  # radians, of the solver's frame against gravity
_LEVEL = Parameter("level", np.zeros(2), 0.0)
_FIXED = Parameter("", np.zeros(6), 0.0)


class ImuSensor(Sensor):
    """The body frame. The trajectory itself may be another sensor's, so the mount lives here.

    Beside sensors that measure only position it must also find its heading, and gains by noticing rest.
    """

    locates = False

    def __init__(
        self,
        name: str,
        settings: ImuSettings,
        imu_T_track: Floats | None = None,
        estimate_mount: bool = False,
        estimate_offset: bool = False,
        platform: Platform | None = None,
    ) -> None:
        super().__init__(name)
        self._platform = platform or Platform()
        self.senses_gravity = settings.gravity != "removed"
        self.buffer = ImuBuffer(name, settings, _LEAST_NOISE)
        self.nominal = np.eye(4) if imu_T_track is None else imu_T_track
        self.level: Floats = np.eye(3)
        self.misfit = 0.0
        self.joiner: ImuJoiner | None = None
        """For an IMU whose accelerometer has a topic of its own."""
        self.mount_source = ""
        """Beside a LiDAR: where its mount comes from."""
        self._heading, self._rest, self._tape = Heading(), RestPrior(), Tape("samples")
        self._late_mount = LateMount(self, self._platform)
        self._has_started = self._begins_quietly = False
        self._offset = Parameter(
            "imu_time_offset", 0.0, settings.time_offset_sigma * estimate_offset, 1e-5, "s"
        )
        self._applied = 0.0
        self._retired = -np.inf, -np.inf  # up to which time, and up to which stamp
        self._tilt = Parameter(
            "gravity_tilt", np.zeros(2), _TILT_SIGMA * self.senses_gravity, _TILT_WALK, "rad"
        )
        accel_walk = max(settings.accel_bias_walk, 0.0 if self.senses_gravity else _LEAKAGE)
        self.parameters: ImuParameters = ImuParameters(
            Parameter(
                "gyro_bias", np.zeros(3), settings.gyro_bias, settings.gyro_bias_walk, "rad/s"
            ),
            Parameter("accel_bias", np.zeros(3), settings.accel_bias, accel_walk, "m/s²"),
            self._tilt,
            Parameter("mount_rotation", np.zeros(3), _MOUNT_SIGMA * estimate_mount, unit="rad"),
            Parameter(
                "mount_translation", self.nominal[:3, 3], _MOUNT_SIGMA * estimate_mount, unit="m"
            ),
        )

    @property
    def knows_heading(self) -> bool:
        return self._heading.is_known

    @property
    def resting_since(self) -> float | None:
        return self._rest.since

    def imu_T_track(self, problem: Problem) -> Floats:
        turn = problem.value(self.parameters.mount_rotation)
        shift = problem.value(self.parameters.mount_translation)
        return rigid.transform(self.nominal[:3, :3] @ np.array(so3.exp(tuple(turn))), shift)

    def up(self, problem: Problem) -> Floats:
        return -gravity_vector(problem.value(self._tilt))[0] @ self.level / GRAVITY

    def covers(self, times: Floats) -> Bools:
        if not len(times):
            return np.zeros(0, bool)
        return near(self.buffer.between(times[0] - GAP, times[-1] + GAP).times, times, GAP / 2)

    def copy_samples(self, empty: bool = False) -> ImuBuffer:
        return self.buffer.copy(empty)

    def propagator(self) -> Callable[[ImuBuffer, float, float], list[Factor]]:
        frozen = copy.copy(self)
        frozen._heading, frozen._rest = copy.copy(self._heading), RestPrior()

        def factors(samples: ImuBuffer, start: float, end: float) -> list[Factor]:
            frozen.buffer = samples
            return frozen.factors(start, end)

        return factors

    def decoder(
        self, streams: Sequence[Stream]
    ) -> Callable[[Sequence[tuple[Topic, bytes]]], list[ImuSamples]]:
        return decoder(streams)

    def adapt(self) -> None:
        platform, held = self._platform, self._platform.held
        source = platform.first(PositionSource) if platform.has_only_positions else None
        self.buffer.least_noise = (
            (_GYRO_NOISE_ALONE, source.imu_trust.accel_noise) if source else _LEAST_NOISE
        )
        self.buffer.expects_rectification = bool(source and source.imu_trust.expects_rectification)
        if source and held and not self._has_started:
            sigma = min(held.tilt_sigma, _TILT_SIGMA) * self.senses_gravity
            self._tilt = Parameter("gravity_tilt", np.zeros(2), sigma, unit="rad")
            # Which way the frame leans means nothing until the heading is known.
            self.parameters = self.parameters._replace(gravity_tilt=_LEVEL)
            self._heading.forget()
        if not source or platform.measures(Measures.HEADING):
            self._heading.take_as_measured(self._retired[0])
        if self._heading.is_known:
            self.parameters = self.parameters._replace(gravity_tilt=self._tilt)

    def take_heading(self, is_known: bool) -> None:
        self._heading.restart(is_known, self._retired[0])
        self.adapt()

    def forget_heading(self, problem: Problem) -> Problem:
        if self._platform.has_only_positions and not self._platform.measures(Measures.HEADING):
            return self._heading.lose(problem)
        return problem

    def prepare(self, measurements: Any) -> Any:
        return self.joiner(measurements) if self.joiner else measurements

    def add(self, times: Floats, measurements: ImuSamples) -> None:
        self.buffer.add(times, measurements)

    def factors(self, start: float, end: float) -> list[Factor]:
        if not len(span := self._span(start, end)):
            return self._rest.factors(start, end)
        times = np.maximum(span.times + self._applied, start)
        factor = self._heading.guarded(self._factor, times, span["samples"])
        if self._offset.free:
            factor = TimeOffset(factor, self._offset, (times - span.times)[:, None], span["slopes"])
        return [factor, *self._rest.factors(start, end)]

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        """Integrate the gyro, and take the mean specific force for up. The other sensors refine that."""
        self._has_started = True
        problem = self._late_mount.start(problem)
        if not len(span := self.buffer.between(problem.curve.start, end)):
            return problem
        in_track = span["samples"][:, :6].reshape(-1, 2, 3) @ self.nominal[:3, :3]
        knots = first_attitudes(problem.curve, span.times, in_track, self.senses_gravity)
        return problem.restarted([problem.curve.with_knots(knots)])

    def begin(self, problem: Problem, end: float) -> None:
        span = self.buffer.measured(problem.curve.start, end)
        self._begins_quietly = bool(len(span)) and Rest().judge(
            span.times, span["samples"][:, :6], np.zeros(3), 0.0
        )

    def revise(self, problem: Problem) -> Problem:
        if not self._has_started:
            problem = self._join(problem)
        if self._heading.is_lost:
            problem = self.forget_heading(problem)
        problem = self._heading.searched(self._rest.revised(problem))
        self.adapt()
        problem = self._late_mount.revise(problem.with_parameters([self._offset]))
        self._applied = _RESTAMP * round(problem.value(self._offset)[0] / _RESTAMP)
        is_quiet, self._begins_quietly = self._begins_quietly, False
        return _gliding(problem) if is_quiet and not self._platform.has_only_positions else problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        if first_round and self._platform.has_only_positions:
            self._heading.up = solution.problem.curve.knots[-1, 2]
            self._rest.judge(self.buffer, solution, end, self._platform.all(SeesMotion))
        return True

    def retire(self, solution: Solution, until: float) -> None:
        problem, platform = solution.problem, self._platform
        if len(old := self._span(problem.curve.start, until)):
            self._account(problem, until, int(old["counts"].sum()))
            if not platform.measures(Measures.SCENE):
                self._tape.add(averaged(old))
        if platform.has_only_positions:
            self._heading.note(solution, old, problem.value(self.parameters.accel_bias))
        self._rest.retire(until)
        if platform.all(Mapper) and not platform.all(MapLocalizer):  # such a map tilts as it grows
            speed = np.linalg.norm(problem.curve.knots[0, state.VELOCITY])
            self._tilt.walk[:] = np.hypot(_TILT_WALK, _TILT_WITH_TRAVEL * np.sqrt(speed))
        self._judge()
        self._retired = until, max(until - self._applied, self._retired[1])
        self.buffer.forget_before(until)

    def replay(self, since: float) -> ImuReplay:
        samples = self._tape.with_rows(averaged(self.buffer.between(since, np.inf)))
        parameters = self.parameters._replace(gravity_tilt=self._tilt)

        def factor(times: Floats, samples: Floats) -> Factor:
            return self._factor(times, samples, parameters)

        return ImuReplay(
            samples,
            self._rest.recorded(),
            factor,
            parameters,
            self._heading.since,
            self.senses_gravity,
        )

    def forget_before(self, time: float) -> None:
        self._tape.forget_before(time)
        self._rest.forget_before(time)

    def findings(self) -> dict[str, Any]:
        found: dict[str, Any] = dict(
            zip(("gyro_unit", "accel_unit"), self.buffer.units or (), strict=False)
        )
        if self._platform.has_only_positions:
            found |= {"heading_known": self.knows_heading, "rest_s": round(self._rest.seconds, 2)}
        return found

    def add_to_summary(self, summary: dict[str, Any], solution: Solution) -> None:
        if self.mount_source:
            mount = rigid.xyz_rpy_from_transform(self.imu_T_track(solution.problem))
            summary["lidar_mount"] = {"xyz_rpy": mount, "source": self.mount_source}

    def _join(self, problem: Problem) -> Problem:
        """In a running window, whose frame or whose attitudes were chosen with no regard for gravity."""
        self.adapt()
        span = self.buffer.between(problem.curve.start, np.inf)
        self._has_started = True
        if not (len(span) and self.senses_gravity and span["samples"][:, 3:6].any()):
            return problem
        force = span["samples"][:, 3:6].mean(axis=0) @ self.nominal[:3, :3]
        upright = rigid.level(problem.curve.knots[-1, state.ROTATION] @ force)
        if not self.knows_heading:
            return problem.turned(upright).loosened(np.repeat([0.3, 0, 3.0, 0, 30.0, 0], 3))
        self.level = upright
        return problem.with_fixed_heading()

    def _account(self, problem: Problem, until: float, count: int) -> None:
        residuals = problem.residuals(self.factors(problem.curve.start, until)[0])
        deviations = [
            np.abs(problem.value(p) - p.initial).max() / p.sigma.max()
            for p in (self.parameters.gyro_bias, self.parameters.mount_rotation, self._offset)
            if p.free
        ]
        misfit = max(np.sqrt(np.mean(residuals**2)), *deviations)
        self.misfit += _MISFIT_SMOOTHING * (misfit - self.misfit)
        self.record("gyro", residuals[:, :3])
        self.record("accel", residuals[:, 3:])
        self.counts["used"] += count

    def _judge(self) -> None:
        if self._heading.is_vague:
            self.report(
                Condition.WEAK,
                "the heading is unknown until the body moves sideways",
                "heading_unknown",
            )
        elif self.misfit > _AT_ODDS:
            self.report(
                Condition.CONTRADICTED,
                f"{self.name} is at odds with the other sensors: check its mount and clock",
                "disagreement",
            )
        else:
            self.report(Condition.TRACKING)

    def _span(self, start: float, end: float) -> Timeline:
        """The window's first sample follows the last that left, even if the offset has changed since."""
        time, stamp = self._retired
        first = stamp if abs(start - time) < ON_A_KNOT else start - self._applied
        return self.buffer.between(first, max(end - self._applied, first))

    def _factor(
        self, times: Floats, samples: Floats, parameters: ImuParameters | None = None
    ) -> Factor:
        factor = Imu(
            times,
            samples,
            parameters or self.parameters,
            self.nominal[:3, :3].copy(),
            self.senses_gravity,
        )
        if self.level[2, 2] == 1:
            return factor
        return InWorld(factor, _FIXED, rigid.transform(self.level), np.zeros(3))


def _gliding(problem: Problem) -> Problem:
    """A quiet start is at rest or in a slow glide. That matters only where nothing measures the speed."""
    steady = problem.prior.knot.copy()
    steady[:, state.ACCELERATION] = 0
    return replace(problem, prior=replace(problem.prior, knot=steady)).constrained(
        np.diag(1 / _GLIDE)
    )
