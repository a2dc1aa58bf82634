"""Simulated cameras: feature tracks of points on walls, or of a target's corners."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.geometry.cameras import CameraModel
from gptr_ros.io.files.calibration_outputs import write_camchain
from gptr_ros.io.recordings.bag_writer import encoding_for
from gptr_ros.messages import serialization
from gptr_ros.messages.features import FEATURES, Tracks, encode_tracks
from gptr_ros.messages.poses import Poses
from gptr_ros.messages.types import IMU
from gptr_ros.rig.calibration import Calibration, Camera
from gptr_ros.sensors.camera.targets import AprilGrid
from gptr_ros.sensors.imu.stream import encode_imu
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.simulation import motions, scenes
from gptr_ros.simulation.instruments import ImuModel
from gptr_ros.simulation.scenarios import (
    TRUTH_TOPIC,
    Recorded,
    beside,
    recorded,
    recorded_truth,
    sample_truth,
    save,
    to_ns,
)
from gptr_ros.tables.text import write_points

FISHEYE = CameraModel("ds", np.array([158.3, 158.3, 255.0, 256.9, -0.172, 0.593]), 512, 512)
GRID = AprilGrid(6, 6, 0.088, 0.3)


def stereo(model: CameraModel = FISHEYE, baseline: float = 0.1) -> tuple[Camera, ...]:
    """Looking along the body's x axis."""
    mounts = ([0.05, y, 0.02, -90.5, 0.4, -89.3] for y in (baseline / 2, -baseline / 2))
    return tuple(Camera(model, rigid.transform_from_xyz_rpy(mount)) for mount in mounts)


@dataclass(frozen=True)
class Tracker:
    """It follows a point while it is in view, and takes up new ones to keep `most`. Ids are the points' rows."""

    cameras: tuple[Camera, ...]
    points: Floats
    noise: float = 0.5
    wrong: float = 0.0  # the share of features that lie anywhere
    most: int = 150
    rate: float = 20.0
    reach: float = 25.0
    readout: float = 0.0
    lag: float = 0.0  # of each camera behind the one before, which gives each a topic of its own

    def tracks(self, motion: motions.Motion, duration: float, seed: int) -> Iterator[Tracks]:
        rng, followed = np.random.default_rng([seed, 4]), np.zeros(0, np.int64)
        for time in np.arange(0.01, duration - 0.03, 1 / self.rate):
            seen = np.flatnonzero(
                np.isfinite(self._pixels(0, motion, time, self.points, 0.0)[:, 0])
            )
            kept = followed[np.isin(followed, seen)]
            followed = np.append(
                kept, rng.permutation(np.setdiff1d(seen, kept))[: self.most - len(kept)]
            )
            parts = []
            for i, camera in enumerate(self.cameras):
                pixels = self._pixels(
                    i, motion, time + i * self.lag, self.points[followed], self.readout
                )
                ids, pixels = followed[visible := np.isfinite(pixels[:, 0])], pixels[visible]
                pixels += rng.normal(0, self.noise, pixels.shape)
                wrong = rng.random(len(ids)) < self.wrong
                pixels[wrong] = rng.uniform(0.2, 0.8, (wrong.sum(), 2)) * [
                    camera.model.width,
                    camera.model.height,
                ]
                rays = camera.model.unproject(pixels)
                stamp = to_ns(np.array(time + i * self.lag - camera.time_offset))
                parts.append(
                    Tracks(int(stamp), ids, np.full(len(ids), i), pixels, rays / rays[:, 2:])
                )
            if len({part.stamp_ns for part in parts}) == 1:
                parts = [
                    Tracks(
                        parts[0].stamp_ns, *map(np.concatenate, list(zip(*parts, strict=True))[1:])
                    )
                ]
            yield from parts

    def recorded(
        self, motion: motions.Motion, duration: float, seed: int, composer: serialization.Composer
    ) -> Iterator[Recorded]:
        topic = serialization.Topic("/feature_tracker/feature", FEATURES, composer.encoding)
        for tracks in self.tracks(motion, duration, seed):
            raw = encode_tracks(tracks)
            if composer.encoding == "ros1":
                raw = bytes(serialization.typestore("cdr").cdr_to_ros1(raw, FEATURES))
            yield tracks.stamp_ns, topic, raw

    def write_files(self, bag: Path) -> None:
        write_camchain(beside(bag, "calibration.yaml"), Calibration(self.cameras))
        write_points(beside(bag, "landmarks.csv"), self.points)

    def _pixels(
        self, index: int, motion: motions.Motion, time: float, points: Floats, readout: float
    ) -> Floats:
        camera, times = self.cameras[index], np.array([time])
        assert camera.imu_T_camera is not None
        for _ in range(3 if readout else 1):  # a row's time and the row depend on each other
            rotations, positions = motion.mounted(
                camera.imu_T_camera[:3, :3], camera.imu_T_camera[:3, 3]
            ).poses(times)
            local = ((points - positions)[:, None] @ rotations)[:, 0]
            pixels = camera.model.project(local)
            times = time + readout * np.nan_to_num(pixels[:, 1] / camera.model.height - 0.5)
        ranges = np.linalg.norm(local, axis=1)
        pixels[
            ~camera.model.contains(pixels, 5) | (local[:, 2] < 0.2 * ranges) | (ranges > self.reach)
        ] = np.nan
        return pixels


@dataclass(frozen=True)
class VisualScenario:
    motion: motions.Motion
    tracker: Tracker
    imu: ImuModel
    duration: float
    seed: int

    @property
    def truth(self) -> Poses:
        return sample_truth(self.motion, self.duration)

    def inertial(self) -> ImuSamples:
        times, gyro, accel = self.imu.record(
            self.duration, self.motion, np.random.default_rng([self.seed, 2])
        )
        return ImuSamples(to_ns(times), gyro, accel)

    def streams(self, composer: serialization.Composer) -> list[Iterable[Recorded]]:
        samples, encoding = self.inertial(), composer.encoding
        return [
            recorded(
                serialization.Topic("/imu0", IMU, encoding),
                samples.times_ns,
                encode_imu(samples, "imu", encoding),
            ),
            self.tracker.recorded(self.motion, self.duration, self.seed, composer),
            recorded_truth(self.truth, TRUTH_TOPIC, composer),
        ]

    def write(self, path: Path) -> None:
        save(path, self.streams(serialization.Composer(encoding_for(path))), self.truth)
        self.tracker.write_files(path)


def visual(seed: int = 0, duration: float = 30.0, moving: bool = False) -> VisualScenario:
    """A stereo fisheye rig carried through a room of 12 × 10 × 4 m, with 5% of its features wrong."""
    rng = np.random.default_rng(seed)
    swung = motions.swung_by_hand(rng, rest=0.0 if moving else 0.6)
    points = scenes.room(12, 10, 4).survey(np.array([[0, 0, 1.5]]), 2000)
    motion = motions.Motion(lambda times: swung.poses(0.6 * times))
    return VisualScenario(motion, Tracker(stereo(), points, wrong=0.05), ImuModel(), duration, seed)


def board(seed: int = 0, duration: float = 30.0) -> VisualScenario:
    """The same rig, waved before an upright AprilGrid."""
    rng = np.random.default_rng(seed)
    arm = motions.Waves(rng, (0.3, [0.15, 0.2, 0.2]), (0.8, [0.05] * 3))
    wrist = motions.Waves(rng, (0.4, [0.4, 0.3, 0.3]), (1.1, [0.08] * 3))
    motion = motions.Motion(
        lambda times: (motions.euler(wrist(times)), arm(times) + np.array([-0.7, -0.33, 0.33]))
    )
    upright = GRID.landmarks.positions @ np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]])
    return replace(
        visual(seed, duration),
        motion=motion,
        tracker=Tracker(stereo(), upright, noise=0.15, wrong=0.01),
    )
