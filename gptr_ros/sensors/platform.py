"""The sensors on one rigid body, as they see each other: their roles, the body's frame and the outside frames."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.without_heading import WithoutHeading
from gptr_ros.geometry import rigid
from gptr_ros.sensors.body_frame import BodyFrame
from gptr_ros.sensors.roles import Inertial, Mapper
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.problem import Problem

_Role = TypeVar("_Role")

SITE = "site"
"""The frame that anchors, known landmarks and a prior map are given in."""

NOT_A_WORLD = 100
"""The rank of an outside frame that aids the estimate, but that results are never given in."""
_UNKNOWN_VELOCITY = np.repeat([0, 0, 0, 3.0, 0, 1.0], 3)  # σ, once the heading has lost its meaning
_PINNED = 1e-3  # radians


class Platform:
    def __init__(self, sensors: Iterable[Sensor] = ()) -> None:
        self.sensors: list[Sensor] = []
        self.imu: Inertial | None = None
        self.body = BodyFrame(None)
        self.mounts: dict[str, Floats] = {}
        """By sensor name, each body_T_sensor that settings or TF give."""
        self.frames: dict[str, WorldAlignment] = {}
        """By name. The first is the world."""
        self.silent: list[Sensor] = []
        """Those that have missed their deliveries."""
        self.has_started = False
        """Whether the first sensors are all there, so that any other one joins a running estimate."""
        self._ranks: dict[str, int] = {}
        self._frame_of: dict[Sensor, str] = {}
        self._by_role: dict[Any, list[Any]] = {}
        for sensor in sensors:
            self.add(sensor)

    def add(self, sensor: Sensor) -> None:
        self.sensors.append(sensor)
        self._by_role = {}
        if sensor.fixes_world:
            self.frame(sensor, SITE).hold()
        if imu := self.first(Inertial):
            self.imu = imu
            self.body.move_to(imu)

    def all(self, role: Callable[..., _Role]) -> list[_Role]:
        """The sensors that have a role, or are of a class."""
        by_role = self._by_role
        if role not in by_role:
            by_role[role] = [s for s in self.sensors if isinstance(s, role)]  # type: ignore[arg-type]
        return by_role[role]

    def first(self, role: Callable[..., _Role]) -> _Role | None:
        return next(iter(self.all(role)), None)

    def has(self, sensor: Sensor, role: Callable[..., object]) -> bool:
        return sensor in self.all(role)

    def measures(self, what: Measures) -> bool:
        """Whether any sensor measures any of that."""
        return any(sensor.measures & what for sensor in self.sensors)

    def frame(
        self,
        sensor: Sensor,
        name: str,
        rank: int = 0,
        tilt_sigma: float = np.inf,
        by_map: Callable[[], Floats | None] | None = None,
    ) -> WorldAlignment:
        """The outside frame that a sensor measures in, which is made on first use. The lowest rank is the world.

        `tilt_sigma` says how nearly the sensor knows its z axis to be up, in radians.
        """
        frame = self.frames.get(name) or WorldAlignment(by_map, name)
        frame.tilt_sigma = min(frame.tilt_sigma, tilt_sigma)
        self._frame_of[sensor] = name
        self._ranks[name] = min(rank, self._ranks.get(name, rank))
        self.frames = dict(
            sorted((self.frames | {name: frame}).items(), key=lambda item: self._ranks[item[0]])
        )
        return frame

    def sensors_in(self, frame: WorldAlignment) -> list[Sensor]:
        return [sensor for sensor, name in self._frame_of.items() if name == frame.name]

    @property
    def world(self) -> WorldAlignment | None:
        return next((f for name, f in self.frames.items() if self._ranks[name] < NOT_A_WORLD), None)

    @property
    def held(self) -> WorldAlignment | None:
        """The outside frame that the solver works in. None if it works in an odometry's."""
        return next((frame for frame in self.frames.values() if frame.is_held), None)

    @property
    def has_only_positions(self) -> bool:
        """Whether nothing but an IMU carries the estimate from one position to the next."""
        return (
            bool(self.held)
            and self.measures(Measures.POSITION)
            and not self.measures(Measures.ODOMETRY)
        )

    @property
    def tracks(self) -> int:
        return 1 + max((sensor.track for sensor in self.all(Mapper)), default=0)

    @property
    def parameters(self) -> list[Parameter]:
        own = [frame.parameter for frame in self.frames.values()]
        return own + [parameter for sensor in self.sensors for parameter in sensor.parameters]

    @property
    def knows_heading(self) -> bool:
        """In the solver's frame. An odometry's frame has it by definition."""
        if not self.has_only_positions or self.measures(Measures.HEADING):
            return True
        return bool(self.imu and self.imu.knows_heading)

    def choose_frame(self) -> None:
        """With no odometry, the solver works in the first outside frame that has been heard of."""
        heard = [
            f for f in self.frames.values() if any(s.counts["received"] for s in self.sensors_in(f))
        ]
        if heard and not (self.held or self.measures(Measures.ODOMETRY)):
            heard[0].hold()
        if self.imu:
            self.imu.adapt()

    def make_room_for_odometry(self, problem: Problem) -> Problem:
        """Let go of the held frame once an odometry has joined that needs a frame of its own.

        A LiDAR's map does, as it drifts. Any odometry does while the heading is unknown.
        """
        held = self.held
        if not (held and self.measures(Measures.ODOMETRY)) or any(
            s.fixes_world for s in self.sensors
        ):
            return problem
        is_known = bool(self.imu and self.imu.knows_heading)
        if is_known and not self.all(Mapper):
            return problem
        held.release(problem, is_known)
        if is_known:
            return problem
        axes = problem.prior.knot[:1, 2] if self.imu else np.eye(3)
        return problem.loosened(_UNKNOWN_VELOCITY).constrained(axes / _PINNED)

    def level_frames(self, problem: Problem, done: set[str]) -> Problem:
        """Tell the prior, once for each placed frame, that its z axis is up. `done` has those that it knows of."""
        for name, frame in self.frames.items() if self.imu and self.imu.senses_gravity else ():
            if self.imu and name not in done and frame.parameter.free and frame.is_placed:
                done.add(name)
                problem = frame.levelled(problem, self.imu.parameters.gravity_tilt, self.imu.level)
        return problem

    def frozen(self) -> "Platform":
        """A copy whose sensors and frames stay as they are now, for another thread."""
        other = copy.copy(self)
        other.sensors, other.body = list(self.sensors), copy.copy(self.body)
        other.frames = {name: copy.copy(frame) for name, frame in self.frames.items()}
        other._by_role = dict(self._by_role)
        return other

    def view(self, frame: WorldAlignment | None, sensor: str = "") -> "View":
        """As it is now: later updates leave it alone."""
        return View(copy.copy(self.body), copy.copy(frame), self.mounts.get(sensor))

    def without_unknown_attitude(self, factors: list[Factor]) -> list[Factor]:
        return without_unknown_attitude(factors, self.knows_heading, self.imu is not None)


def without_unknown_attitude(
    factors: list[Factor], knows_heading: bool, has_imu: bool
) -> list[Factor]:
    """Linearized at an attitude that is a mere guess, a lever arm would seem to confirm that guess."""
    return (
        factors
        if knows_heading
        else [WithoutHeading(f, whole_attitude=not has_imu) for f in factors]
    )


class View:
    """The solver's track as one sensor sees it: at its mount on the body, and in its outside frame."""

    def __init__(self, body: BodyFrame, frame: WorldAlignment | None, mount: Floats | None) -> None:
        self._body, self.frame = body, frame
        self._mount = np.eye(4) if mount is None else mount

    @property
    def is_placed(self) -> bool:
        return self.frame is None or self.frame.is_placed

    @property
    def is_held(self) -> bool:
        return self.frame is not None and self.frame.is_held

    def wrap(self, factor: Factor) -> Factor:
        """A factor on the sensor's state in its frame, as one on the track."""
        on_track = self._body.wrap(BodyFrame(None, rigid.invert(self._mount)).wrap(factor))
        return self.frame.wrap(on_track) if self.frame else on_track

    def track_T_sensor(self, problem: Problem) -> Floats:
        return self._body.track_T_body(problem) @ self._mount

    def points(self, problem: Problem, times: Floats, points: Floats) -> Floats:
        """Where points on the sensor are: in its frame or, until that is placed, in the solver's."""
        places = problem.curve.to_world(times, rigid.apply(self.track_T_sensor(problem), points))
        if self.frame and self.frame.is_placed and not self.frame.is_held:
            return rigid.apply(self.frame.world_T_solved(problem), places)
        return places
