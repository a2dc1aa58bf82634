"""The simulated recordings, as streams of serialized messages with their ground truth."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats, Ints
from gptr_ros.disk import replacing
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import write_tum
from gptr_ros.io.recordings.bag_writer import encoding_for, write_bag
from gptr_ros.messages.clouds import POINT_CLOUD
from gptr_ros.messages.poses import POSE_STAMPED, Poses, encode_poses
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms
from gptr_ros.messages.types import IMU
from gptr_ros.sensors.imu.stream import encode_imu
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.simulation import motions, scenes
from gptr_ros.simulation.instruments import MID360, SPINNING_32, ImuModel, LidarModel
from gptr_ros.simulation.layouts import LAYOUTS, LIVOX_DEFINITION, Layout

EPOCH_NS = 1_700_000_000 * NS_PER_S
TRUTH_TOPIC = "/ground_truth"

Recorded = tuple[int, Topic, bytes]


def to_ns(times: Floats, epoch_ns: int = EPOCH_NS) -> Ints:
    return epoch_ns + np.rint(times * NS_PER_S).astype(np.int64)


def sample_truth(motion: motions.Motion, duration: float, epoch_ns: int = EPOCH_NS) -> Poses:
    times = np.arange(round(duration * 100) + 1) / 100
    rotations, positions = motion.poses(times)
    return Poses(to_ns(times, epoch_ns), positions, rigid.quat_from_rotation(rotations))


def recorded(topic: Topic, times_ns: Ints, raws: Iterable[bytes]) -> Iterator[Recorded]:
    return ((time_ns, topic, raw) for time_ns, raw in zip(times_ns.tolist(), raws, strict=True))


def recorded_truth(truth: Poses, name: str, composer: Composer) -> Iterator[Recorded]:
    topic = Topic(name, POSE_STAMPED, composer.encoding)
    return recorded(topic, truth.times_ns, encode_poses(truth, "world", composer.encoding))


def beside(bag: Path, name: str) -> Path:
    return bag.with_name(f"{bag.stem}_{name}")


def truth_path(bag: Path) -> Path:
    return beside(bag, "truth.tum")


def save(path: Path, streams: Iterable[Iterable[Recorded]], truth: Poses) -> None:
    """The bag, and its truth once more as a TUM file beside it."""
    write_bag(path, heapq.merge(*streams, key=itemgetter(0)))
    with replacing(truth_path(path)) as file:
        write_tum(file, truth._replace(quats_xyzw=rigid.unbroken(truth.quats_xyzw)))


@dataclass(frozen=True)
class LidarScenario:
    """`motion` is the IMU's. Without an IMU the truth is the LiDAR's pose, as the estimate is."""

    motion: motions.Motion
    scene: scenes.Scene
    lidar: LidarModel
    layout: Layout
    imu: ImuModel | None
    duration: float
    seed: int

    @property
    def lidar_motion(self) -> motions.Motion:
        return self.motion.mounted(np.eye(3), np.array(self.layout.imu_t_lidar))

    @property
    def truth(self) -> Poses:
        return sample_truth(self.motion if self.imu else self.lidar_motion, self.duration)

    def survey(self) -> Floats:
        """A prior map, from stations every few metres along the path."""
        path = self.motion.poses(
            np.arange(0, max(self.duration, 30 if self.lidar is MID360 else 0) + 3, 0.02)
        )[1]
        travelled = np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))
        return self.scene.survey(path[np.unique(travelled // 4, return_index=True)[1]], 100_000)

    def write(self, path: Path) -> None:
        save(path, self.streams(Composer(encoding_for(path))), self.truth)

    def streams(self, composer: Composer) -> list[Iterable[Recorded]]:
        return [
            self.inertial(composer),
            self.clouds(composer),
            recorded_truth(self.truth, TRUTH_TOPIC, composer),
        ]

    def clouds(self, composer: Composer) -> Iterator[Recorded]:
        """Each is recorded when its last point has been measured."""
        rng = np.random.default_rng([self.seed, 1])
        kind = self.layout.cloud_type(composer)
        motion = self.lidar_motion
        definition = (
            "" if kind == POINT_CLOUD else LIVOX_DEFINITION.format(package=kind.split("/")[0])
        )
        topic = Topic(self.layout.cloud_topic, kind, composer.encoding, definition=definition)
        period_ns = round(self.lidar.period * NS_PER_S)
        for index in range(round(self.duration / self.lidar.period)):
            sweep = self.lidar.sweep(index * self.lidar.period, motion, self.scene, rng)
            start_ns = EPOCH_NS + index * period_ns
            yield (
                start_ns + period_ns,
                topic,
                self.layout.encode(self.layout.cloud(sweep, start_ns), composer),
            )

    def inertial(self, composer: Composer) -> Iterator[Recorded]:
        if self.imu is None:
            return
        layout = self.layout
        if layout.imu_frame != layout.frame:
            link = layout.imu_frame, layout.frame, rigid.transform(np.eye(3), layout.imu_t_lidar)
            mount = encode_transforms(EPOCH_NS, [link], composer)
            yield EPOCH_NS, Topic("/tf_static", TF_MESSAGE, composer.encoding), mount
        topic = Topic(layout.imu_topic, IMU, composer.encoding)
        times, gyro, accel = self.imu.record(
            self.duration, self.motion, np.random.default_rng([self.seed, 2])
        )
        samples = ImuSamples(to_ns(times), gyro, accel / layout.accel_unit)
        yield from recorded(
            topic, samples.times_ns, encode_imu(samples, layout.imu_frame, composer.encoding)
        )


def hall(
    seed: int = 0,
    duration: float = 30.0,
    layout: str = "livox",
    imu: bool = True,
    moving: bool = False,
) -> LidarScenario:
    rng = np.random.default_rng(seed)
    motion = motions.swung_by_hand(rng, rest=0.0 if moving else 1.0)
    scene = scenes.hall(rng, motion.poses(np.arange(0, max(duration, 30), 0.1))[1])
    return LidarScenario(
        motion, scene, MID360, LAYOUTS[layout], ImuModel() if imu else None, duration, seed
    )


def vehicle(
    seed: int = 0,
    duration: float = 35.0,
    layout: str = "ouster",
    imu: bool = True,
    moving: bool = True,
) -> LidarScenario:
    rng = np.random.default_rng(seed)
    motion = motions.driven(rng, rest=0.0 if moving else 1.0)
    scene = scenes.town(rng, motion.poses(np.arange(-4, duration + 4, 0.1))[1])
    return LidarScenario(
        motion, scene, SPINNING_32, LAYOUTS[layout], ImuModel() if imu else None, duration, seed
    )
