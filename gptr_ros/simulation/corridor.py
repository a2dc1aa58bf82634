"""Every kind of sensor on one body, in a corridor whose bare walls leave the LiDAR degenerate along it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.bag_writer import encoding_for
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.sensors.measurements import NO_ANCHOR, Ranges
from gptr_ros.sensors.uwb import stream as ranging
from gptr_ros.simulation import motions, scenes
from gptr_ros.simulation.flight import anchors_path
from gptr_ros.simulation.instruments import MID360, ImuModel
from gptr_ros.simulation.layouts import LAYOUTS
from gptr_ros.simulation.scenarios import EPOCH_NS, LidarScenario, Recorded, recorded, save, to_ns
from gptr_ros.simulation.visual import Tracker, stereo
from gptr_ros.tables.text import write_points

LENGTH, WIDTH, HEIGHT = 60.0, 3.0, 3.0
ANCHORS = np.array([(8.0 * i - 36, (-1.4, 1.4)[i % 2], (0.3, 2.7)[i // 2 % 2]) for i in range(10)])


@dataclass(frozen=True)
class Fused:
    """`cuts` has the span, in seconds, for which each of lidar, imu, camera and uwb is silent."""

    lidar: LidarScenario
    tracker: Tracker
    anchors: Floats
    cuts: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def write(self, path: Path) -> None:
        save(path, self.streams(Composer(encoding_for(path))), self.lidar.truth)
        self.tracker.write_files(path)
        write_points(anchors_path(path), self.anchors)

    def streams(self, composer: Composer) -> list[Iterable[Recorded]]:
        body, ranges = self.lidar, self.ranges()
        imu, clouds, truth = body.streams(composer)
        topic = Topic("/uwb", ranging.RANGE, composer.encoding)
        streams = {
            "imu": imu,
            "lidar": clouds,
            "camera": self.tracker.recorded(body.motion, body.duration, body.seed, composer),
            "uwb": recorded(topic, ranges.times_ns, ranging.encode_standard(ranges, composer)),
        }
        return [truth, *(without(streams[name], *self.cuts.get(name, (0, 0))) for name in streams)]

    def start_pose(self) -> str:
        """The body's, as `--initial-pose` takes it."""
        (rotation,), (position,) = self.lidar.motion.poses(np.zeros(1))
        return ",".join(map(str, rigid.xyz_rpy_from_transform(rigid.transform(rotation, position))))

    def ranges(self) -> Ranges:
        """Two-way, 80 a second, with 0.1 m of noise and 2% that are too long."""
        rng = np.random.default_rng([self.lidar.seed, 5])
        turns = np.arange(int(80 * self.lidar.duration))
        times, anchors = (turns + 0.5) / 80, turns % len(self.anchors)
        values = np.linalg.norm(self.lidar.motion.poses(times)[1] - self.anchors[anchors], axis=1)
        values += rng.normal(0, 0.1, len(turns)) + rng.uniform(1, 4, len(turns)) * (
            rng.random(len(turns)) < 0.02
        )
        return Ranges(
            to_ns(times),
            values,
            anchors,
            np.full(len(turns), NO_ANCHOR),
            np.full(len(turns), ranging.NO_TAG),
        )


def without(stream: Iterable[Recorded], start: float, end: float) -> Iterable[Recorded]:
    return (item for item in stream if not start <= (item[0] - EPOCH_NS) / NS_PER_S < end)


def corridor(
    seed: int = 0, duration: float = 42.0, layout: str = "livox", moving: bool = False
) -> Fused:
    """A walk of 60 m at 1.5 m/s. The corridor's ends are out of reach."""
    rng = np.random.default_rng(seed)
    sway = motions.Waves(rng, (0.12, [0.6, 0.45, 0.05]), (0.9, [0.03, 0.04, 0.03]))
    look = motions.Waves(rng, (0.15, [0.05, 0.1, 0.5]), (0.8, [0.05, 0.05, 0.06]))

    def poses(times: Floats) -> motions.Poses:
        clock = motions.after_rest(times, 0.0 if moving else 1.0, 2.0)
        return motions.euler(look(clock)), sway(clock) + np.outer(1.5 * clock, [1, 0, 0]) + [
            -LENGTH / 2,
            0,
            1.3,
        ]

    scene = scenes.room(max(LENGTH, 3 * duration) + 200, WIDTH, HEIGHT)
    stations = np.outer(np.arange(-LENGTH / 2, 1.5 * duration - 10, 2), [1, 0, 0]) + np.array(
        [0, 0, 1.5]
    )
    body = LidarScenario(
        motions.Motion(poses),
        scene,
        replace(MID360, reach=25.0),
        LAYOUTS[layout],
        ImuModel(),
        duration,
        seed,
    )
    points = scene.survey(stations, 60)
    return Fused(body, Tracker(stereo(), points, noise=1.0, wrong=0.05, reach=12.0), ANCHORS)
