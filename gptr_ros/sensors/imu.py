"""The IMU's front end: units, noise, and the first attitude."""

import copy
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.imu import GRAVITY, Imu, ImuParameters, gravity_vector
from gptr_ros.geometry import rigid
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.settings import ImuSettings
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

log = logging.getLogger(__name__)

_NOISE_SPAN = 0.3  # seconds of samples that a noise estimate looks back on


class ImuSensor(Sensor):
    """The body frame. The trajectory itself may be another sensor's, so the mount lives here."""

    locates = False

    def __init__(
        self,
        name: str,
        settings: ImuSettings,
        imu_T_track: Floats | None = None,
        estimate_mount: bool = False,
    ) -> None:
        super().__init__(name)
        self._settings, self._samples = settings, Timeline()
        self._accel_scale = {"auto": 0.0, "m/s2": 1.0, "g": GRAVITY}[settings.accel_unit]
        self._gyro_scale = np.pi / 180 if settings.gyro_unit == "deg/s" else 1.0
        self._fresh_from = np.inf  # samples from here on have no σ yet
        self._retired = -np.inf
        self._nominal = np.eye(4) if imu_T_track is None else imu_T_track
        self.parameters: ImuParameters = ImuParameters(
            Parameter(
                "gyro_bias", np.zeros(3), settings.gyro_bias, settings.gyro_bias_walk, "rad/s"
            ),
            Parameter(
                "accel_bias", np.zeros(3), settings.accel_bias, settings.accel_bias_walk, "m/s²"
            ),
            Parameter("gravity_tilt", np.zeros(2), 0.5, 1e-4, "rad"),
            Parameter("mount_rotation", np.zeros(3), 0.1 * estimate_mount, unit="rad"),
            Parameter("mount_translation", self._nominal[:3, 3], 0.1 * estimate_mount, unit="m"),
        )

    def imu_T_track(self, problem: Problem) -> Floats:
        turn = rigid.rotation_from_vector(problem.value(self.parameters.mount_rotation))
        return rigid.transform(
            self._nominal[:3, :3] @ turn, problem.value(self.parameters.mount_translation)
        )

    def up(self, problem: Problem) -> Floats:
        return -gravity_vector(problem.value(self.parameters.gravity_tilt))[0] / GRAVITY

    def twin(self) -> "ImuSensor":
        """The same sensor and parameters with an empty buffer, for another thread to fill."""
        twin = copy.copy(self)
        twin._samples, twin._fresh_from = Timeline(), np.inf
        return twin

    def forget_before(self, time: float) -> None:
        self._samples.take_before(time - _NOISE_SPAN)

    def add(self, times: Floats, measurements: ImuSamples) -> None:
        raw = np.hstack([measurements.gyro, measurements.accel])
        self._samples.add(times, raw=raw, samples=np.zeros((len(times), 12)))
        self._fresh_from = min(self._fresh_from, times.min())

    def factors(self, start: float, end: float) -> list[Factor]:
        self._convert()
        span = self._samples.between(start, end)
        return (
            [Imu(span.times, span["samples"], self.parameters, self._nominal[:3, :3].copy())]
            if len(span)
            else []
        )

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        """Integrate the gyro, and take the mean specific force for up. The others mend the rest."""
        self._convert()
        span, curve = self._samples.between(problem.curve.start, end), problem.curve
        if not len(span):
            return problem
        in_track = span["samples"][:, :6].reshape(-1, 2, 3) @ self._nominal[:3, :3]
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
        knots, _ = state.change_world(knots, rigid.transform(rigid.level(force)))
        return problem.restarted([curve.with_knots(knots)])

    def retire(self, solution: Solution, until: float) -> None:
        problem = solution.problem
        for factor in self.factors(max(problem.curve.start, self._retired), until):
            residuals = problem.residuals(factor)
            self.record("gyro", residuals[:, :3])
            self.record("accel", residuals[:, 3:])
            self.counts["used"] += len(residuals)
        self.forget_before(until)
        self._retired = until

    def findings(self) -> dict[str, Any]:
        return {"accel_unit": "g" if self._accel_scale == GRAVITY else "m/s2"}

    def _convert(self) -> None:
        """Give the fresh samples SI units, and the noise that they and those before them show."""
        recent = self._samples.between(self._fresh_from - _NOISE_SPAN, np.inf)
        if not len(recent):
            return
        if not self._accel_scale:
            self._accel_scale = (
                GRAVITY if np.median(np.linalg.norm(recent["raw"][:, 3:], axis=1)) < 4 else 1.0
            )
            if self._accel_scale != 1.0:
                log.info(
                    "%s reads about 1 under gravity, so its acceleration is taken to be in g.",
                    self.name,
                )
        values = recent["raw"] * np.repeat([self._gyro_scale, self._accel_scale], 3)
        fresh = recent.times >= self._fresh_from
        recent["samples"][fresh, :6], recent["samples"][fresh, 6:] = (
            values[fresh],
            self._noise(recent.times, values),
        )
        self._fresh_from = np.inf

    def _noise(self, times: Floats, values: Floats) -> Floats:
        """One sample's σ on each axis, from differences too high in order to hold the motion."""
        period = max(float(np.ptp(times)) / (len(times) - 1), 1e-4) if len(times) > 1 else 0.005
        floor = np.repeat([self._settings.gyro_noise, self._settings.accel_noise], 3) / np.sqrt(
            period
        )
        lag = max(round(0.005 / period), 1)  # a fast IMU's neighbours share their noise
        if len(values) < 3 * lag + 5:
            return 5 * floor
        for _ in range(3):
            values = values[lag:] - values[:-lag]
        return np.maximum(np.sqrt(np.mean(values**2, axis=0) / 20), floor)
