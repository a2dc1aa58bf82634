"""The whole recording as one problem: trajectory, mounts, time offsets, biases and gravity."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.calibration import start
from gptr_ros.calibration.start import Corners, Displays, Inertial
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.factors.imu import Imu, ImuParameters
from gptr_ros.factors.reprojection import CameraParameters, CameraView, Reprojection
from gptr_ros.factors.scaled_imu import ScaledImu
from gptr_ros.geometry import rigid
from gptr_ros.kernels.cores import shared_map
from gptr_ros.rig.calibration import Camera
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.solver.stretches import solve_in_stretches, stretches
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

_NEARLY_LINEAR = 0.06  # a step that gains less χ²/2 than this for each IMU sample is taken on trust
_LEAST_NOISE = 2e-5, 2e-4
_COARSE_SPACING = 0.04  # nearly all iterations are done on knots this far apart
_SIZE_TOLERANCE = 0.02
_TOLERANCE, _WRONG = 1.5, 4.0  # in σ: the loss's scale, and where a corner is rejected


@dataclass
class CameraUnknowns:
    """One camera in the problem. Its points are in the solver's frame, where z is up."""

    view: CameraView
    corners: Corners
    sigma: float = 1.0
    rejected: int = 0

    def factor(self, span: tuple[float, float]) -> Reprojection:
        corners = self.within(span)
        return Reprojection(
            corners.times + self.view.applied_offset,
            *corners[1:],
            self.sigma,
            self.view,
            _TOLERANCE,
        )

    def within(self, span: tuple[float, float]) -> Corners:
        rows = slice(*self.corners.times.searchsorted(np.subtract(span, self.view.applied_offset)))
        return Corners(*(column[rows] for column in self.corners))

    def errors(self, problem: Problem) -> Floats:
        def within(span: tuple[float, float]) -> Floats:
            if not len((factor := self.factor(span)).times):
                return np.zeros((0, 2))
            return factor.errors(curve.states(factor.times), *map(problem.value, factor.parameters))

        curve = problem.curve
        spans = ((max(a, curve.start), min(b, curve.end)) for _, a, b in stretches(problem))
        return np.concatenate(list(shared_map(within, spans)))

    def settle(self, problem: Problem, noise: float, reject: bool) -> None:
        """Take the corners at their new times, measure their noise, and drop the wrong ones."""
        self.view = self.view._replace(
            applied_offset=float(problem.value(self.view.parameters.time_offset)[0])
        )
        sizes = np.nan_to_num(np.hypot(*self.errors(problem).T), nan=np.inf)
        self.sigma = noise or max(float(np.median(sizes)) / math.sqrt(2 * math.log(2)), 0.01)
        if reject:
            kept = sizes < _WRONG * self.sigma
            corners = self.within((problem.curve.start, problem.curve.end))
            self.corners = Corners(*(c[kept] for c in corners))
            self.rejected = self.rejected + int((~kept).sum())


class Batch:
    def __init__(
        self,
        cameras: Mapping[str, Camera],
        corners: Sequence[Corners],
        samples: Timeline,
        settings: Settings,
    ) -> None:
        """`samples` are an `ImuBuffer`'s. Raises InputError where the recording cannot give a calibration."""
        self._settings, self._samples = settings, samples
        self._period = float(np.median(np.diff(samples.times)))
        self._imu_sigmas = np.array([0.03, 0.3])
        views = [
            Displays.of(*named, seen) for named, seen in zip(cameras.items(), corners, strict=True)
        ]
        guesses, self._imu, mounting = self._guess(views, list(cameras.values()))
        self.solved_T_target = rigid.transform(rigid.level(-mounting.gravity))
        self._views, self._guesses = views, guesses
        self.cameras = {
            name: self._unknowns(name, camera, seen)
            for name, camera, seen in zip(cameras, guesses, corners, strict=True)
        }
        fixed = Parameter("", np.zeros(3), 0.0)
        self.imu = ImuParameters(
            Parameter("gyro_bias", mounting.gyro_bias, 0.1, unit="rad/s"),
            Parameter("accel_bias", np.zeros(3), 1.0, unit="m/s²"),
            # Gravity's size is free, as it takes up the accelerometer's scale, unless that is estimated.
            Parameter(
                "gravity",
                np.zeros(3),
                [0.5, 0.5, 1e-3 if settings.calibration.imu_scale else 0.02],
                unit="rad",
            ),
            fixed,
            fixed,
        )
        sigma = 0.05 * settings.calibration.imu_scale
        self.scales = (
            Parameter("gyro_scale", np.zeros(9), sigma),
            Parameter("accel_scale", np.zeros(6), sigma),
        )
        self.span = (
            max(
                samples.times[0],
                min(c.times[0] + g.time_offset for c, g in zip(corners, guesses, strict=True))
                - 1.0,
            ),
            min(
                samples.times[-1],
                max(c.times[-1] + g.time_offset for c, g in zip(corners, guesses, strict=True))
                + 1.0,
            ),
        )

    def solve(self) -> Solution:
        spacing = self._settings.trajectory.knot_spacing
        grid = self._grid(max(spacing, _COARSE_SPACING))
        knots = start.first_knots(grid.knot_times, self._views, self._guesses, self._imu)
        problem = self._problem(
            grid.with_knots(state.change_world(knots, self.solved_T_target)[0]), None
        )
        for reject in False, False, True:
            for camera in self.cameras.values():
                camera.settle(problem, self._settings.camera.noise, reject)
            problem = (
                solution := solve_in_stretches(
                    problem, self.factors, 30, _NEARLY_LINEAR * len(self._samples)
                )
            ).problem
            self._measure_inertial_noise(problem)
        if spacing < _COARSE_SPACING:  # finer knots move so little that one step is exact
            grid = self._grid(spacing)
            problem = self._problem(grid.with_knots(problem.curve.states(grid.knot_times)), problem)
            return solve_in_stretches(problem, self.factors, tolerance=math.inf)
        return solution

    def factors(self, start: float, end: float) -> list[Factor]:
        span = max(start, self.span[0]), min(end, self.span[1])
        return [
            self.inertial(start, end),
            *(camera.factor(span) for camera in self.cameras.values()),
        ]

    def inertial(self, start: float = -np.inf, end: float = np.inf) -> Factor:
        span = self._samples.between(max(start, self.span[0]), min(end, self.span[1] + 1e-7))
        samples = np.hstack(
            [span["samples"][:, :6], np.tile(self._imu_sigmas.repeat(3), (len(span), 1))]
        )
        if self.scales[0].free:
            return ScaledImu(span.times, samples, self.imu, *self.scales)
        return Imu(span.times, samples, self.imu, np.eye(3))

    def inertial_residuals(self, problem: Problem) -> Floats:
        return np.concatenate(
            [part.residuals(self.inertial(*span)) for part, *span in stretches(problem)]
        )

    @property
    def inertial_densities(self) -> Floats:
        """The gyro's noise and the accelerometer's."""
        return self._imu_sigmas * math.sqrt(self._period)

    def _measure_inertial_noise(self, problem: Problem) -> None:
        """From the residuals, which lack what each interval's three coefficients an axis have fitted."""
        squares = (
            np.minimum(self.inertial_residuals(problem) ** 2, 25)
            .reshape(-1, 2, 3)
            .mean(axis=(0, 2))
        )
        freedom = max(1 - 3 * self._period / problem.curve.model.dt, 0.4)
        given = np.array([self._settings.imu.gyro_noise, self._settings.imu.accel_noise])
        self._imu_sigmas = np.maximum(
            self._imu_sigmas * np.sqrt(squares / freedom),
            np.maximum(given, _LEAST_NOISE) / math.sqrt(self._period),
        )

    def _guess(
        self, views: Sequence[Displays], cameras: Sequence[Camera]
    ) -> tuple[list[Camera], Inertial, start.Mounting]:
        values, guesses, mountings = self._samples["samples"], [], []
        imu = Inertial(self._samples.times, values[:, :3], values[:, 3:6])
        for view, camera in zip(views, cameras, strict=True):
            view.require_motion()
            offset, ratio = start.find_offset(view, imu, camera.time_offset)
            if not 0.8 < ratio < 1.25:
                raise WrongGyroUnitError(view.name, ratio)
            mountings.append(found := start.find_mounting(view, imu, offset))
            if abs(found.scale - 1) > _SIZE_TOLERANCE + 3 * found.scale_sigma:
                raise InputError(
                    f"The target's size is wrong: by the accelerometer it is {found.scale:.3f} times what is given. "
                    "Measure the print, and give its size in metres."
                )
            guesses.append(replace(camera, imu_T_camera=found.imu_T_camera, time_offset=offset))
        return (
            guesses,
            Inertial(imu.times, imu.gyro - mountings[0].gyro_bias, imu.accel),
            mountings[0],
        )

    def _unknowns(self, name: str, camera: Camera, corners: Corners) -> CameraUnknowns:
        assert camera.imu_T_camera is not None
        model = camera.model
        spread = (
            np.where(model.slots < 4, 0.2 * model.pixels_per_radian, 0.5)
            * self._settings.calibration.intrinsics
        )
        parameters = CameraParameters(
            Parameter(f"{name}_turn", np.zeros(3), 0.5, unit="rad"),
            Parameter(f"{name}_shift", camera.imu_T_camera[:3, 3], 0.5, unit="m"),
            Parameter(f"{name}_time_offset", camera.time_offset, 0.05, unit="s"),
            Parameter(f"{name}_intrinsics", model.intrinsics, spread),
        )
        times = camera.row_times(corners.times, corners.pixels, self._settings.camera.readout)
        order = np.argsort(times, kind="stable") if self._settings.camera.readout else slice(None)
        placed = Corners(
            times[order],
            rigid.apply(self.solved_T_target, corners.points[order]),
            corners.pixels[order],
        )
        return CameraUnknowns(
            CameraView(model, parameters, camera.imu_T_camera[:3, :3], camera.time_offset), placed
        )

    def _grid(self, spacing: float) -> Curve:
        model = replace(self._settings.trajectory.model(), dt=spacing)
        return Curve(
            model,
            self.span[0],
            np.empty((math.ceil((self.span[1] - self.span[0]) / spacing) + 1, 8, 3)),
        )

    def _problem(self, curve: Curve, before: Problem | None) -> Problem:
        parameters = [
            *self.imu,
            *self.scales,
            *(p for c in self.cameras.values() for p in c.view.parameters),
        ]
        problem = Problem.starting_from([curve], np.full(18, 100.0), parameters)
        return replace(problem, values=before.values) if before else problem


class WrongGyroUnitError(InputError):
    def __init__(self, camera: str, ratio: float) -> None:
        self.is_degrees = 50 < ratio < 65
        remedy = (
            "It is in deg/s: set imu.gyro_unit=deg/s."
            if self.is_degrees
            else "Check imu.gyro_unit, and the driver's scale."
        )
        super().__init__(
            f"The gyro is in the wrong unit: it turns {ratio:.3g} times as fast as {camera}. {remedy}"
        )
