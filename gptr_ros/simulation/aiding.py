"""Simulated poses, positions, velocities and heights: as arrays, and as the messages of a bag."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gptr_ros.arrays import Floats, Ints
from gptr_ros.geometry import rigid
from gptr_ros.messages.poses import make_pose
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.simulation.instruments import GRAVITY
from gptr_ros.simulation.motions import Motion
from gptr_ros.simulation.scenarios import EPOCH_NS, Recorded, recorded, to_ns

Medium = Literal["air", "water"]

_IDENTITY = (0.0,) * 6
_GROSS = 30.0, 100.0  # σ, between which an outlier's size lies
_SEA_LEVEL_PRESSURE = 101_325.0  # Pa
_ELEVATION = 500.0  # m, of the world's origin in air
_DEPTH = 20.0  # m, of the world's origin in water
_WATER_DENSITY = 1000.0  # kg/m³


@dataclass(frozen=True)
class Readings:
    kind: str
    times_ns: Ints
    arrays: dict[str, Floats]
    """By the keywords of the pipeline's `add_` method for this kind."""
    sigma: Floats
    """One an axis, position first."""
    is_outlier: NDArray[np.bool_]


@dataclass(frozen=True)
class Aid:
    """A sensor on a moving body. `mount` is its pose in the body, and `frame` is the pose in the
    world of the frame that it reports in: x, y, z in metres, and roll, pitch, yaw in degrees."""

    motion: Motion
    duration: float
    rate: float = 10.0
    start: float = 0.013
    mount: Sequence[float] = _IDENTITY
    frame: Sequence[float] = _IDENTITY
    outliers: float = 0.0
    """The share of readings that are grossly wrong."""
    seed: int = 0
    epoch_ns: int = EPOCH_NS

    def poses(self, metres: float = 0.03, radians: float = 0.01) -> Readings:
        rotations, positions = self._reported_poses()
        sigma = np.repeat([metres, radians], 3)
        errors, is_outlier = self._errors(sigma)
        quats = rigid.quat_from_rotation(rigid.rotation_from_vector(errors[:, 3:]) @ rotations)
        arrays = {"position": positions + errors[:, :3], "quat_xyzw": quats}
        return Readings("pose", self._times_ns, arrays, sigma, is_outlier)

    def positions(self, sigma: ArrayLike = 0.03) -> Readings:
        return self._noisy("position", self._reported_poses()[1], sigma)

    def velocities(self, sigma: ArrayLike = 0.02) -> Readings:
        """In the sensor's own frame. An axis whose σ is infinite reads zero."""
        rotations, _ = self._mounted.poses(self._times)
        _, in_world, _ = self._mounted.rates(self._times)
        own = np.einsum("nji,nj->ni", rotations, in_world)
        return self._noisy("velocity", own * np.isfinite(sigma), sigma)

    def heights(self, sigma: float = 0.1) -> Readings:
        return self._noisy("height", self._reported_poses()[1][:, 2], sigma)

    @property
    def _times(self) -> Floats:
        return np.arange(self.start, self.duration, 1 / self.rate)

    @property
    def _times_ns(self) -> Ints:
        return to_ns(self._times, self.epoch_ns)

    @property
    def _mounted(self) -> Motion:
        body_T_sensor = rigid.transform_from_xyz_rpy(self.mount)
        return self.motion.mounted(body_T_sensor[:3, :3], body_T_sensor[:3, 3])

    def _reported_poses(self) -> tuple[Floats, Floats]:
        frame_T_world = rigid.invert(rigid.transform_from_xyz_rpy(self.frame))
        rotations, positions = self._mounted.poses(self._times)
        return frame_T_world[:3, :3] @ rotations, rigid.apply(frame_T_world, positions)

    def _noisy(self, kind: str, values: Floats, sigma: ArrayLike) -> Readings:
        sigmas = np.full(values[0].size, sigma, dtype=float)
        errors, is_outlier = self._errors(np.where(np.isfinite(sigmas), sigmas, 0.0))
        arrays: dict[str, Floats] = {kind: values + errors.reshape(values.shape)}
        return Readings(kind, self._times_ns, arrays, sigmas, is_outlier)

    def _errors(self, sigma: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        rng = np.random.default_rng([self.seed, 11, len(sigma)])
        count = len(self._times)
        white = rng.normal(size=(count, len(sigma)))
        is_outlier = rng.random(count) < self.outliers
        directions = white / np.linalg.norm(white, axis=1, keepdims=True)
        gross = directions * rng.uniform(*_GROSS, size=(count, 1))
        return sigma * np.where(is_outlier[:, None], gross, white), is_outlier


def pressure(heights: Floats, medium: Medium) -> Floats:
    """Pascals at these heights in the world: in the standard atmosphere, or under fresh water."""
    if medium == "water":
        return _SEA_LEVEL_PRESSURE + _WATER_DENSITY * GRAVITY * (_DEPTH - heights)
    return _SEA_LEVEL_PRESSURE * (1 - 2.25577e-5 * (_ELEVATION + heights)) ** 5.25588


def recorded_readings(
    readings: Readings,
    name: str,
    message_type: str,
    composer: Composer,
    frame: str = "world",
    medium: Medium = "air",
    states_sigma: bool = True,
) -> Iterator[Recorded]:
    """`message_type` is like geometry_msgs/PoseStamped. Unless it `states_sigma`, covariances are zero."""
    topic = Topic(name, message_type.replace("/", "/msg/"), composer.encoding)
    sigma = readings.sigma if states_sigma else np.zeros_like(readings.sigma)
    rows = np.column_stack(list(readings.arrays.values()))
    raws = []
    for stamp_ns, row in zip(readings.times_ns.tolist(), rows, strict=True):
        if readings.kind == "height":
            fields = _pressure_fields(row, sigma, medium)
        else:
            fields = _geometry_fields(message_type.partition("/")[2], row, sigma, composer)
        message = composer.make(message_type, composer.header(stamp_ns, frame), *fields)
        raws.append(composer.serialize(message))
    return recorded(topic, readings.times_ns, raws)


def _pressure_fields(height: Floats, sigma: Floats, medium: Medium) -> list[Any]:
    reading = pressure(height, medium)
    variance = (pressure(height + sigma, medium) - reading) ** 2
    return [reading.item(), variance.item()]


def _geometry_fields(message: str, row: Floats, sigma: Floats, composer: Composer) -> list[Any]:
    """Those after the header."""

    def make(kind: str, *fields: Any) -> Any:
        return composer.make(f"geometry_msgs/{kind}", *fields)

    def twist(linear: Floats) -> Any:
        return make("Twist", make("Vector3", *linear), make("Vector3", 0.0, 0.0, 0.0))

    covariance = np.diag(np.pad(sigma, (0, 6 - len(sigma))) ** 2).ravel()
    if message == "PointStamped":
        return [make("Point", *row[:3])]
    if message == "TwistStamped":
        return [twist(row)]
    if message == "TwistWithCovarianceStamped":
        return [make("TwistWithCovariance", twist(row), covariance)]
    if message == "TransformStamped":
        return ["body", make("Transform", make("Vector3", *row[:3]), make("Quaternion", *row[3:]))]
    pose = make_pose(row[:3], row[3:], composer)
    if message == "PoseStamped":
        return [pose]
    with_covariance = make("PoseWithCovariance", pose, covariance)
    if message == "PoseWithCovarianceStamped":
        return [with_covariance]
    if message == "Odometry":
        unknown = make("TwistWithCovariance", twist(np.zeros(3)), np.zeros(36))
        return ["body", with_covariance, unknown]
    raise ValueError(f"No simulated reading is sent as a {message}.")
