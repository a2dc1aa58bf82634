"""The rig of the continuous-ICP paper: a 2D LiDAR that spins about its forward axis, on a ground robot."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.bag_writer import encoding_for
from gptr_ros.messages.odometry import ODOMETRY, encode_odometry
from gptr_ros.messages.poses import Poses
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms
from gptr_ros.sensors.lidar.streams.laser import JOINT_STATE, LASER_SCAN
from gptr_ros.simulation import motions, scenes
from gptr_ros.simulation.scenarios import (
    EPOCH_NS,
    TRUTH_TOPIC,
    Recorded,
    recorded,
    recorded_truth,
    sample_truth,
    save,
    to_ns,
)
from gptr_ros.trajectory import state

RAYS, SCAN_RATE, SPIN = 1081, 40.0, 2 * np.pi * 0.25
BEARINGS = np.radians(np.linspace(-135, 135, RAYS))
RAY_TIME = 1 / (SCAN_RATE * 1440)
BASE_T_LASER = rigid.transform(np.eye(3), [0.25, 0.0, 0.6])  # with the joint at zero
_NOISE, _REACH = 0.01, 30.0


def spun(angles: Floats) -> Floats:
    return rigid.rotation_from_vector(np.outer(angles, [1, 0, 0]))


def rays_at(times: Floats) -> Floats:
    """For whole scans, in the frame of the joint's fixed side."""
    bearings, angles = np.resize(BEARINGS, len(times)), SPIN * times
    return np.column_stack(
        [np.cos(bearings), np.sin(bearings) * np.cos(angles), np.sin(bearings) * np.sin(angles)]
    )


@dataclass(frozen=True)
class Actuated:
    """`motion` is the robot's base's. The truth is the laser's with its joint at zero, as the estimate is."""

    motion: motions.Motion
    scene: scenes.Scene
    duration: float
    seed: int
    through_tf: bool = False
    dropouts: bool = True

    @property
    def laser_motion(self) -> motions.Motion:
        return self.motion.mounted(np.eye(3), BASE_T_LASER[:3, 3])

    @property
    def truth(self) -> Poses:
        return sample_truth(self.laser_motion, self.duration)

    def write(self, path: Path) -> None:
        save(path, self.streams(Composer(encoding_for(path))), self.truth)

    def streams(self, composer: Composer) -> list[Iterable[Recorded]]:
        return [
            self._scans(composer),
            self._joint(composer),
            drifting_odometry(self.motion, self.duration, self.seed, composer, self.dropouts),
            recorded_truth(self.truth, TRUTH_TOPIC, composer),
        ]

    def _scans(self, composer: Composer) -> Iterator[Recorded]:
        rng = np.random.default_rng([self.seed, 1])
        topic = Topic("/scan", LASER_SCAN, composer.encoding)
        for start in np.arange(round(self.duration * SCAN_RATE)) / SCAN_RATE:
            times = start + RAY_TIME * np.arange(RAYS)
            rotations, positions = self.laser_motion.poses(times)
            ranges = self.scene.cast(
                positions, (rotations @ rays_at(times)[..., None])[..., 0], _REACH
            )
            ranges = (ranges + rng.normal(0, _NOISE, RAYS)).astype(np.float32)
            first_ns, last_ns = to_ns(times[[0, -1]]).tolist()
            fields = (
                BEARINGS[0],
                BEARINGS[-1],
                np.radians(0.25),
                RAY_TIME,
                1 / SCAN_RATE,
                0.1,
                _REACH,
            )
            scan = composer.make(
                "sensor_msgs/LaserScan",
                composer.header(first_ns, "laser"),
                *fields,
                ranges,
                ranges[:0],
            )
            yield last_ns, topic, composer.serialize(scan)

    def _joint(self, composer: Composer) -> Iterator[Recorded]:
        """The angle wraps, as an encoder's does."""
        mount = "base_link", "spindle" if self.through_tf else "laser", BASE_T_LASER
        links = [mount, ("rotor", "laser", np.eye(4))] if self.through_tf else [mount]
        yield (
            EPOCH_NS,
            Topic("/tf_static", TF_MESSAGE, composer.encoding),
            encode_transforms(EPOCH_NS, links, composer),
        )
        times, nothing = np.arange(round(50 * self.duration) + 1) / 50, np.zeros(0)
        for stamp_ns, angle in zip(
            to_ns(times).tolist(), SPIN * times[:, None] % (2 * np.pi), strict=True
        ):
            if self.through_tf:
                raw = encode_transforms(
                    stamp_ns, [("spindle", "rotor", rigid.transform(spun(angle)[0]))], composer
                )
                yield stamp_ns, Topic("/tf", TF_MESSAGE, composer.encoding), raw
            else:
                joint = composer.make(
                    "sensor_msgs/JointState",
                    composer.header(stamp_ns, ""),
                    ["spindle"],
                    angle,
                    nothing,
                    nothing,
                )
                yield (
                    stamp_ns,
                    Topic("/joint_states", JOINT_STATE, composer.encoding),
                    composer.serialize(joint),
                )


def drifting_odometry(
    motion: motions.Motion,
    duration: float,
    seed: int,
    composer: Composer,
    dropouts: bool = True,
    child: str = "base_link",
) -> Iterator[Recorded]:
    """At 10 Hz, with errors of scale, of turn rate and of each step. Every six seconds or so it is
    silent for 0.3 to 0.7 s, and then goes on from where it stopped, as visual odometry does.
    """
    rng, times = np.random.default_rng([seed, 6]), np.arange(round(10 * duration) + 1) / 10
    true = [rigid.transform(*pose) for pose in zip(*motion.poses(times), strict=True)]
    heard = np.ones(len(times), bool)
    for start in np.arange(5, duration * dropouts - 2, 6):
        first = round(10 * (start + rng.uniform(0, 2)))
        heard[first : first + rng.integers(2, 7)] = False
    scale, bias, pose = 1 + rng.normal(0, 0.02), rng.normal(0, 0.01, 3), np.eye(4)
    states = state.at_rest(len(times))
    for i in range(1, len(times)):
        step = rigid.invert(true[i - 1]) @ true[i]
        if heard[i - 1] and heard[i]:
            length = np.linalg.norm(step[:3, 3])
            turn = rigid.rotation_from_vector(length * (bias + rng.normal(0, 0.02, 3)))
            pose = pose @ rigid.transform(
                step[:3, :3] @ turn, scale * step[:3, 3] + length * rng.normal(0, 0.03, 3)
            )
        states[i, state.ROTATION], states[i, state.POSITION] = pose[:3, :3], pose[:3, 3]
    stamps = to_ns(times[heard])
    raws = encode_odometry(
        stamps.tolist(),
        ("wheel_odom", child),
        states[heard],
        np.zeros((len(stamps), 18, 18)),
        composer,
    )
    return recorded(Topic("/odom", ODOMETRY, composer.encoding), stamps, raws)


def actuated(seed: int = 0, duration: float = 60.0, moving: bool = False) -> Actuated:
    """A round of a building at about 0.6 m/s, over an uneven floor, after two seconds at rest."""
    rng = np.random.default_rng(seed)
    weave = motions.Waves(rng, (0.07, [0.3, 0.3, 0.0]))
    floor = motions.Waves(rng, (0.25, [0.015, 0.015, 0.0]), (0.9, [0.003, 0.003, 0.0]))

    def along(clock: Floats) -> Floats:
        return np.column_stack(
            [9 * np.sin(clock / 12), -5 * np.cos(clock / 12), 0 * clock]
        ) + weave(clock)

    def poses(times: Floats) -> motions.Poses:
        clock = motions.after_rest(times, 0.0 if moving else 2.0, 2.0)
        ahead, angles = along(clock + 0.1) - along(clock - 0.1), floor(clock)
        angles[:, 2] = np.arctan2(ahead[:, 1], ahead[:, 0])
        return motions.euler(angles), along(clock)

    return Actuated(
        motions.Motion(poses),
        scenes.building(rng, along(np.arange(0, max(duration, 80), 0.2))),
        duration,
        seed,
    )
