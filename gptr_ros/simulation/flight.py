"""A quadrotor among eight UWB anchors, recorded as UTIL's flights are."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.io.recordings.bag_writer import encoding_for
from gptr_ros.messages.poses import POSE_WITH_COVARIANCE, Poses, encode_poses
from gptr_ros.messages.serialization import Encoding, Topic
from gptr_ros.messages.types import IMU
from gptr_ros.sensors.imu.stream import encode_imu
from gptr_ros.sensors.measurements import NO_ANCHOR, ImuSamples, Ranges
from gptr_ros.sensors.uwb import stream as ranging
from gptr_ros.simulation import motions
from gptr_ros.simulation.instruments import GRAVITY, ImuModel
from gptr_ros.simulation.scenarios import Recorded, beside, recorded, sample_truth, save, to_ns
from gptr_ros.tables.text import write_points

TRUTH_TOPIC = "/pose_data"
BOOT_NS = NS_PER_S // 10  # the stamps count from the robot's boot
# UTIL's first constellation and its tag, rounded.
ANCHORS = np.array([
    (-2.417, -4.021, 0.182), (-2.820, 3.525, 2.587), (3.482, 3.305, 0.154), (3.451, -3.718, 2.669),
    (-3.278, -3.869, 2.674), (3.265, -3.651, 0.175), (3.832, 3.652, 2.625), (-2.723, 3.219, 0.158),
])  # fmt: skip
TAG = (-0.01245, 0.00127, 0.0908)
RANGE_OFFSET = -0.25

_NOISY_IMU = ImuModel(
    rate=1000.0, gyro_noise=0.04, accel_noise=0.5, gyro_bias=0.003, accel_bias=0.1
)


def anchors_path(bag: Path) -> Path:
    return beside(bag, "anchors.csv")


@dataclass(frozen=True)
class Flight:
    motion: motions.Motion
    imu: ImuModel | None
    duration: float
    rest: float
    seed: int
    blocked: bool
    two_way: bool
    noise: float = 0.12
    outliers: float = 0.02

    @property
    def truth(self) -> Poses:
        return sample_truth(self.motion, self.duration, BOOT_NS)

    def write(self, path: Path) -> None:
        save(path, self.streams(encoding_for(path)), self.truth)
        write_points(anchors_path(path), ANCHORS)

    def streams(self, encoding: Encoding) -> list[Iterable[Recorded]]:
        name, kind = ("/twr_data", ranging.TWR) if self.two_way else ("/tdoa_data", ranging.TDOA)
        definition = ranging.DEFINITIONS[kind]
        if encoding == "cdr":  # ROS 2 allows no capitals in a field's name
            definition = definition.replace("idA", "ida").replace("idB", "idb")
        ranges, truth = self.ranges(), self.truth
        streams: list[Iterable[Recorded]] = [
            recorded(
                Topic(name, kind, encoding, 0, definition),
                ranges.times_ns,
                ranging.encode_crazyflie(ranges, kind, encoding),
            ),
            recorded(
                Topic(TRUTH_TOPIC, POSE_WITH_COVARIANCE, encoding),
                truth.times_ns,
                encode_poses(truth, "crazyflie", encoding, True),
            ),
        ]
        if self.imu:
            times, gyro, accel = self.imu.record(
                self.duration, self.motion, np.random.default_rng([self.seed, 2]), self.rest
            )
            samples = ImuSamples(to_ns(times, BOOT_NS), np.degrees(gyro), accel / GRAVITY)
            streams.append(
                recorded(
                    Topic("/imu_data", IMU, encoding),
                    samples.times_ns,
                    encode_imu(samples, "imu", encoding),
                )
            )
        return streams

    def ranges(self, tag: tuple[float, float, float] = TAG) -> Ranges:
        """The anchors take turns; a TDoA is against the one before."""
        rng = np.random.default_rng([self.seed, 1, *np.abs(np.multiply(tag, 1e3)).astype(int)])
        rate = 80 if self.two_way else 400
        turns = np.arange(int(self.duration * rate))
        times = (turns + rng.uniform(0.2, 0.8, len(turns))) / rate
        anchors = turns % 8
        before = (turns - 1) % 8
        places = self.motion.mounted(np.eye(3), np.array(tag)).poses(times)[1]
        paths = np.linalg.norm(places[:, None] - ANCHORS, axis=2) + self._excess(times)
        values = paths[turns, anchors] + (RANGE_OFFSET if self.two_way else -paths[turns, before])
        wrong = rng.uniform(1, 4, len(turns)) * (
            1 if self.two_way else rng.choice([-1, 1], len(turns))
        )
        values += rng.normal(0, self.noise, len(turns)) + wrong * (
            rng.random(len(turns)) < self.outliers
        )
        references = np.full(len(turns), NO_ANCHOR) if self.two_way else before
        return Ranges(
            to_ns(times, BOOT_NS), values, anchors, references, np.full(len(turns), ranging.NO_TAG)
        )

    def _excess(self, times: Floats) -> Floats:
        """Bursts of two to six seconds in which one or two anchors are heard by a longer path."""
        rng, excess, start = np.random.default_rng([self.seed, 3]), np.zeros((len(times), 8)), 0.0
        while self.blocked and (start := start + rng.uniform(0, 2)) < self.duration:
            end = start + rng.uniform(2, 6)
            for anchor in rng.choice(8, rng.integers(1, 3), replace=False):
                excess[(times >= start) & (times < end), anchor] = rng.uniform(0.4, 1.5)
            start = end
        return excess


def flight(
    seed: int = 0,
    duration: float = 60.0,
    imu: bool = True,
    moving: bool = False,
    blocked: bool = False,
    two_way: bool = False,
) -> Flight:
    rest = 0.0 if moving else 3.0
    return Flight(
        motions.flown(np.random.default_rng(seed), rest),
        _NOISY_IMU if imu else None,
        duration,
        rest,
        seed,
        blocked,
        two_way,
    )
