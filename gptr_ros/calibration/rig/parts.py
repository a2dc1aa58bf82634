"""A sensor's part in the batch: its measurements as factors on its own frame, and the unknowns of its mount."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.calibration.rig import rough
from gptr_ros.calibration.rig.rough import Rough
from gptr_ros.factors.mounted import Mount, Mounted
from gptr_ros.factors.reframed import InWorld, placing
from gptr_ros.factors.whitened import Whitened
from gptr_ros.geometry import rigid
from gptr_ros.sensors.aiding import AidingSensor
from gptr_ros.sensors.measurements import LEFT_OUT
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.losses import Cauchy
from gptr_ros.solver.problem import START_SIGMA, Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

PRIOR_SIGMAS = np.repeat([1.0, 2.0, 0.3], [3, 3, 1])
"""Of a mount's turn, its shift and its offset, before the motion has shown anything."""

_LEAST_SCALE = 0.3  # of a stated σ
_BLOCKS, _LONGEST_BLOCK = 20, 50  # of rows, whose means show how long errors last


class Frame:
    """One that a sensor measures in, as it lies in the batch's world."""

    def __init__(self, name: str, own_T_world: Floats, pivot: Floats, tilt_sigma: float) -> None:
        self.parameter = Parameter(
            f"{name}_frame", np.zeros(6), [tilt_sigma, tilt_sigma, 1, 100, 100, 100]
        )
        self._placing = own_T_world, pivot

    def wrap(self, factor: Factor) -> Factor:
        return InWorld(factor, self.parameter, *self._placing)

    def own_T_world(self, problem: Problem) -> Floats:
        return placing(*self._placing, problem.value(self.parameter))


class Part(ABC):
    def __init__(self, name: str, given: Floats | None, found: Rough | None = None) -> None:
        self.name, self.given = name, np.eye(4) if given is None else given
        rotation, offset = found or (self.given[:3, :3], 0.0)
        self.mount = Mount(
            Parameter(f"{name}_turn", np.zeros(3), PRIOR_SIGMAS[:3], unit="rad"),
            Parameter(f"{name}_shift", self.given[:3, 3], PRIOR_SIGMAS[3:6], unit="m"),
            Parameter(f"{name}_time_offset", offset, PRIOR_SIGMAS[6], unit="s"),
            rotation,
        )
        self.frame: Frame | None = None
        self.path: Curve | None = None
        """Of the sensor in a frame of its own, if it can tell that without the IMU."""
        self.scale = 1.0
        """By which its σ are widened."""

    @abstractmethod
    def measured(self, problem: Problem, start: float, end: float, round_: int) -> Sequence[Factor]:
        """The factors of the stamps in a span, on the sensor's own state."""

    def place(self, curve: Curve) -> None:
        """Find its frame and its other unknowns roughly, from a first trajectory of the body."""

    def body_T_sensor(self, problem: Problem) -> Floats:
        return self.mount.pose(problem.value(self.mount.turn), problem.value(self.mount.shift))

    def factors(self, problem: Problem, round_: int) -> list[Factor]:
        """At the present estimate of the offset, and weighed by how they fit the present estimate."""
        applied, curve = float(problem.value(self.mount.offset)[0]), problem.curve
        own = [
            self.frame.wrap(factor) if self.frame else factor
            for factor in self.measured(problem, curve.start - applied, curve.end - applied, round_)
            if len(factor.times)
        ]
        if own:
            self.scale = self._scale_of(
                problem.residuals(Mounted(own[0], self.mount, applied)), round_
            )
        return [Mounted(factor, self.mount, applied, 1 / self.scale) for factor in own]

    def _scale_of(self, residuals: Floats, round_: int) -> float:
        """Errors that last from row to row count once."""
        residuals = residuals[:, np.abs(residuals).max(axis=0) > LEFT_OUT**-0.25]
        if residuals.size < 10:
            return 1.0
        size = float(np.quantile(np.abs(residuals), 0.68))
        if round_ < 2:
            return max(size, 1.0)
        count = int(np.clip(len(residuals) // _BLOCKS, 1, _LONGEST_BLOCK))
        clipped = np.clip(residuals, -3 * size, 3 * size)[: len(residuals) // count * count]
        means = clipped.reshape(-1, count, clipped.shape[1]).mean(axis=1)
        lasting = count * np.mean(means**2) / np.mean(clipped**2)
        return max(size, _LEAST_SCALE) * math.sqrt(max(lasting, 1))

    def _place_by_path(self, curve: Curve, tilt_sigma: float = 1.0) -> None:
        assert self.path
        offset = self.mount.offset.initial[0]
        times = np.linspace(
            max(self.path.start, curve.start - offset), min(self.path.end, curve.end - offset), 200
        )
        own, body = self.path.poses(times), curve.poses(times + offset)
        turns = own[:, state.ROTATION] @ np.swapaxes(
            body[:, state.ROTATION] @ self.mount.nominal, 1, 2
        )
        rotation, pivot = (
            rough.nearest_rotation(turns.sum(axis=0)),
            body[:, state.POSITION].mean(axis=0),
        )
        own_T_world = rigid.transform(
            rotation, own[:, state.POSITION].mean(axis=0) - rotation @ pivot
        )
        self.frame = Frame(self.name, own_T_world, pivot, tilt_sigma)


class SensorPart(Part):
    """Any kind's front end, a plugin's too, which has been given all its measurements."""

    def __init__(
        self, sensor: Sensor, given: Floats | None, found: Rough | None, path: Curve | None
    ) -> None:
        super().__init__(sensor.name, given, found)
        self.sensor, self.path, self._is_turned = sensor, path, bool(found)

    def measured(self, problem: Problem, start: float, end: float, round_: int) -> Sequence[Factor]:
        if not isinstance(self.sensor, AidingSensor):
            return self.sensor.factors(start, end)
        if not len(rows := self.sensor.stated_rows(start, end)):
            return []
        return [
            Whitened(
                self.sensor.model(rows.times, rows["values"]), rows["covariances"], Cauchy(3.0)
            )
        ]

    def place(self, curve: Curve) -> None:
        sensor, problem = self.sensor, Problem.starting_from([curve], START_SIGMA)
        alignment = sensor.alignment if isinstance(sensor, AidingSensor) else None
        if alignment and self.path:
            self._place_by_path(curve)
        elif (
            alignment and isinstance(sensor, AidingSensor) and Measures.POSITION in sensor.measures
        ):
            rows = sensor.stated_rows(curve.start, curve.end)
            places = curve.poses(rows.times)[:, state.POSITION]
            tilt_sigma = float(np.clip(alignment.tilt_sigma, 1e-3, 1))
            self.frame = Frame(
                self.name, level_fit(places, rows["values"][:, :3]), places.mean(axis=0), tilt_sigma
            )
        else:
            sensor.revise(problem)
        if not self._is_turned and (own := self.measured(problem, curve.start, curve.end, 0)):
            factor = self.frame.wrap(own[0]) if self.frame else own[0]

            def misfit(turn: Floats) -> float:
                mount = self.mount._replace(nominal=turn @ self.given[:3, :3])
                return float(np.abs(problem.residuals(Mounted(factor, mount, 0.0))).mean())

            if misfit(best := min(rough.CUBE, key=misfit)) < 0.8 * misfit(np.eye(3)):
                self.mount = self.mount._replace(nominal=best @ self.given[:3, :3])


def level_fit(places: Floats, others: Floats) -> Floats:
    """The turn about z and the shift that lay places on others, of which some may be far off."""
    kept = np.ones(len(places), bool)
    for _ in range(3):
        a, b = ((each[kept] - each[kept].mean(axis=0)) @ [1, 1j, 0] for each in (places, others))
        rotation = rigid.rotation_from_vector([0, 0, np.angle(np.vdot(a, b))])
        fit = rigid.transform(rotation, np.median(others - places @ rotation.T, axis=0))
        misses = np.linalg.norm(rigid.apply(fit, places) - others, axis=1)
        kept = misses <= 3 * np.median(misses)
    return fit
