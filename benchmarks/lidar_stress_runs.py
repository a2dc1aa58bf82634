"""The seeded families of short simulated runs that lidar_stress.py scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.geometry import rigid
from gptr_ros.simulation import motions, scenes
from gptr_ros.simulation.instruments import AVIA, MID70, MID360, SCAN_PERIOD, LidarModel
from gptr_ros.simulation.motions import Motion, Poses, Waves
from gptr_ros.simulation.scenarios import hall
from gptr_ros.simulation.scenes import Scene

Span = tuple[float, float]
NEVER: Span = (0.0, 0.0)


def _level_circle(times: Floats, _: Ints) -> tuple[Floats, Floats]:
    return 2 * np.pi * times / SCAN_PERIOD, np.zeros_like(times)


WIDE = replace(MID360, firings=1500)
NARROW = replace(AVIA, firings=1000)
ONE_BEAM = replace(MID70, firings=6000)
FLAT = LidarModel(firings=720, lines=1, reach=30.0, aim=_level_circle, noise=0.01)


@dataclass(frozen=True)
class Lidar:
    model: LidarModel
    mount: tuple[float, ...] = (0, 0, 0, 0, 0, 0)
    """x, y, z (m), roll, pitch, yaw (°) on the body, which is the IMU and the first LiDAR."""
    silent: Span = NEVER
    """No scan begins during these seconds."""
    covered: Span = NEVER
    """Scans that begin during these seconds see only a cover."""


@dataclass(frozen=True)
class Run:
    motion: Motion
    scene: Scene
    lidars: list[Lidar]
    duration: float
    has_imu: bool
    seed: int
    about: str = ""
    """What the seed has drawn."""


def _block(x: Span, y: Span, z: Span) -> Floats:
    ends = np.array([x, y, z], float)
    return scenes.solid(scenes.BOX, ends.mean(axis=1), np.ptp(ends, axis=1) / 2, [0, 0, 0])


def _hall_with_a_small_room(rng: np.random.Generator, depth: float, width: float) -> Scene:
    """The hall lies at x < 0. The doorway is at the origin, and the room behind it."""
    back = 0.15 + depth
    ceiling = rng.uniform(2.2, 2.6)
    left = width / 2 + rng.uniform(-0.3, 0.3)
    right = left - width
    solids = [
        _block((-14, back), (-6, 6), (0, 4)),
        _block((0, 0.15), (0.45, 6), (0, 4)),
        _block((0, 0.15), (-6, -0.45), (0, 4)),
        _block((0, 0.15), (-0.45, 0.45), (2.05, 4)),
        _block((0.15, back), (left, 6), (0, 4)),
        _block((0.15, back), (-6, right), (0, 4)),
        _block((0.15, back), (right, left), (ceiling, 4)),
    ]
    for _ in range(10):
        half = rng.uniform([0.2, 0.2, 0.4], [0.6, 0.6, 1.5])
        centre = [rng.uniform(-13, -1), rng.choice([-1, 1]) * rng.uniform(2, 5), half[2]]
        solids.append(scenes.solid(scenes.BOX, centre, half, [0, 0, rng.uniform(0, np.pi)]))
    return Scene(np.array(solids))


def _eased(times: Floats, begin: float, end: float) -> Floats:
    share = np.clip((times - begin) / (end - begin), 0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def _walk_in(rng: np.random.Generator, stop_x: float, duration: float) -> Motion:
    """From rest in the hall, at up to 1.6 m/s, to `stop_x`, where the walker turns round."""
    start_x = stop_x - rng.uniform(5, 6)
    start_y = rng.uniform(-1, 1)
    height = rng.uniform(1.0, 1.6)
    turn = rng.choice([-1, 1]) * rng.uniform(1.5, 3.2)
    gait = Waves(rng, (0.3, [0.05, 0.05, 0.03]), (1.7, [0.01, 0.015, 0.02]))
    wrist = Waves(rng, (0.25, [0.06, 0.06, 0.2]), (1.3, [0.025, 0.025, 0.03]))

    def poses(times: Floats) -> Poses:
        clock = motions.after_rest(times, 1.0, 1.0)
        x = start_x + (stop_x - start_x) * _eased(times, 1, 8)
        y = start_y * (1 - _eased(times, 1, 5))
        angles = wrist(clock)
        angles[:, 2] += turn * _eased(times, 7.5, duration)
        return motions.euler(angles), np.c_[x, y, np.full_like(x, height)] + gait(clock)

    return Motion(poses)


_TILTS = [
    (0, 0),
    (0, 30),
    (0, 45),
    (0, 60),
    (0, 75),
    (0, 90),
    (180, 0),
    (180, 40),
    (0, -60),
    (90, 0),
]
"""Roll and pitch (°), by seed."""


def small_room(seed: int) -> Run:
    """A Mid-360 is carried from a hall into a room of 2 to 3 m. Nothing else moves."""
    rng = np.random.default_rng([seed, 10])
    roll, pitch = _TILTS[seed % len(_TILTS)]
    depth, width = rng.uniform(2, 3, 2)
    duration = float(rng.integers(12, 16))
    scene = _hall_with_a_small_room(rng, depth, width)
    walk = _walk_in(rng, 0.15 + 0.55 * depth, duration)
    motion = walk.mounted(motions.euler(np.radians([roll, pitch, 0])), np.zeros(3))
    about = f"roll {roll}°, pitch {pitch}°, {depth:.1f} × {width:.1f} m"
    return Run(motion, scene, [Lidar(WIDE)], duration, True, seed, about)


def narrow_start(seed: int) -> Run:
    """An Avia starts in motion in a bare hall."""
    motion = motions.swung_by_hand(np.random.default_rng(seed), rest=0.0)
    return Run(motion, scenes.room(20, 16, 5), [Lidar(NARROW)], 3.0, seed % 2 == 0, seed)


def dropout(seed: int) -> Run:
    """A Mid-360 with no IMU is swung by hand through a dropout."""
    rng = np.random.default_rng([seed, 11])
    place = hall(seed, moving=True)
    begin = rng.uniform(1.2, 1.8)
    length = rng.uniform(0.5, 1.5)
    duration = round(rng.uniform(4.2, 5), 1)
    lidar = Lidar(WIDE, silent=(begin, begin + length))
    about = f"{length:.1f} s from {begin:.1f} s"
    return Run(place.motion, place.scene, [lidar], duration, False, seed, about)


def _with_crates(rng: np.random.Generator, solids: list[Floats], count: int) -> Scene:
    """A few small things on the floor, whose edges may seem to hold what the large surfaces leave free."""
    crates = []
    for _ in range(count):
        bearing = rng.uniform(0, 2 * np.pi)
        x, y = rng.uniform(7, 14) * np.array([np.cos(bearing), np.sin(bearing)])
        half = rng.uniform(0.15, 0.5, 3)
        crates.append(scenes.solid(scenes.BOX, [x, y, half[2]], half, [0, 0, bearing * 7]))
    return Scene(np.array([*solids, *crates]))


def _view(rng: np.random.Generator, view: str, motion: Motion) -> tuple[Motion, Scene]:
    """The motion of a LiDAR that is aimed to have that view, and the scene."""
    if view == "ground":
        downwards = motions.euler(np.radians([0, 35, 0]))
        return motion.mounted(downwards, np.zeros(3)), _with_crates(rng, [], 4)
    if view == "wall":
        ahead = motion.poses(np.array([1.0]))[0][0, :, 0]
        yaw = np.arctan2(ahead[1], ahead[0])
        centre = [8 * np.cos(yaw), 8 * np.sin(yaw), 4]
        wall = scenes.solid(scenes.BOX, centre, [0.2, 25, 4], [0, 0, yaw])
        return motion, _with_crates(rng, [wall], 4)
    if view == "bare hall":
        return motion, scenes.room(20, 16, 5)
    return motion, scenes.hall(rng, motion.poses(np.arange(0, 15, 0.1))[1])


def harsh(seed: int) -> Run:
    """Each hardship is drawn on its own, so most runs have several."""
    rng = np.random.default_rng([seed, 12])
    models = {"Mid-360": WIDE, "Avia": NARROW, "Mid-70": ONE_BEAM}
    kind = str(rng.choice(list(models)))
    view = str(rng.choice(["hall", "bare hall", "ground", "wall"]))
    rate = int(rng.choice([10, 10, 5, 3]))
    points = int(rng.choice([6000, 6000, 2000, 800]))
    pace = float(rng.choice([0.5, 1, 1, 2]))
    rest = float(rng.choice([0, 0, 1]))
    gap = float(rng.choice([0, 0, 0.6, 1.2]))
    duration = float(rng.integers(4, 7))
    swung = motions.swung_by_hand(rng, rest)
    motion, scene = _view(rng, view, Motion(lambda times: swung.poses(pace * times)))
    model = replace(models[kind], firings=points // models[kind].lines, period=1 / rate)
    lidar = Lidar(model, silent=(1.95, 1.95 + gap))
    about = f"{kind}, {view}, {rate} Hz, {points} points, pace {pace:g}"
    if not rest:
        about += ", moving start"
    if gap:
        about += f", {gap} s dropout"
    return Run(motion, scene, [lidar], duration, seed % 2 == 0, seed, about)


_FRONT = Lidar(WIDE)
_REAR = Lidar(WIDE, mount=(-0.2, 0.03, -0.1, 0, 20, 180))


def pair(first: Lidar, second: Lidar, duration: float, has_imu: bool, seed: int) -> Run:
    """Two LiDARs are swung by hand in the hall, from rest."""
    place = hall(seed)
    return Run(place.motion, place.scene, [first, second], duration, has_imu, seed)


def both_covered(span: Span, duration: float, has_imu: bool, seed: int) -> Run:
    first = replace(_FRONT, covered=span)
    second = replace(_REAR, covered=span)
    return pair(first, second, duration, has_imu, seed)


def flat_beside_wide(seed: int) -> Run:
    """A ground robot has a level 2D LiDAR below its Mid-360."""

    def poses(times: Floats) -> Poses:
        clock = motions.after_rest(times, 1.0, 1.5)
        yaws = np.outer(0.8 * np.sin(0.7 * clock), [0, 0, 1])
        places = np.c_[0.7 * clock - 3, 1 - np.cos(0.7 * clock), np.full_like(clock, 0.6)]
        return rigid.rotation_from_vector(yaws), places

    motion = Motion(poses)
    scene = scenes.hall(np.random.default_rng(seed), motion.poses(np.arange(0, 8, 0.1))[1])
    flat = Lidar(FLAT, mount=(0.2, 0, -0.3, 0, 0, 0))
    return Run(motion, scene, [_FRONT, flat], 8.0, True, seed)


_PAIRS: dict[str, Callable[[int], Run]] = {
    "first covered": partial(pair, replace(_FRONT, covered=(3, 6)), _REAR, 9.0, True),
    "second covered": partial(pair, _FRONT, replace(_REAR, covered=(3, 6)), 9.0, True),
    "both covered for 2 s": partial(both_covered, (3, 5), 9.0, True),
    "both covered for 6 s": partial(both_covered, (3, 9), 12.0, True),
    "first covered, no IMU": partial(pair, replace(_FRONT, covered=(3, 6)), _REAR, 9.0, False),
    "both covered for 1 s, no IMU": partial(both_covered, (3, 4), 8.0, False),
    "first comes late": partial(pair, replace(_FRONT, silent=(0, 3)), _REAR, 8.0, True),
    "2D beside 3D": flat_beside_wide,
}


def _seeded(family: str, make: Callable[[int], Run], count: int) -> dict[str, Callable[[], Run]]:
    return {f"{family} {seed:02}": partial(make, seed) for seed in range(count)}


FAMILIES: dict[str, dict[str, Callable[[], Run]]] = {
    "rooms": _seeded("rooms", small_room, 10),
    "narrow": _seeded("narrow", narrow_start, 50),
    "dropouts": _seeded("dropouts", dropout, 20),
    "harsh": _seeded("harsh", harsh, 60),
    "pairs": {
        f"pairs {seed:02} {what}": partial(make, seed)
        for seed, (what, make) in enumerate(_PAIRS.items())
    },
}
"""Each family's runs, by name."""
