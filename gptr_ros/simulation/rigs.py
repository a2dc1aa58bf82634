"""Simulated recordings with several LiDARs on one body."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.bag_writer import encoding_for
from gptr_ros.messages.serialization import Composer
from gptr_ros.simulation.instruments import AVIA, LidarModel
from gptr_ros.simulation.layouts import LAYOUTS
from gptr_ros.simulation.motions import Motion, Poses
from gptr_ros.simulation.scenarios import LidarScenario, Recorded, hall, save

BACK_TO_BACK = rigid.transform_from_xyz_rpy([-0.2, 0.03, -0.1, 0, 0, 180])


@dataclass(frozen=True)
class RigScenario:
    """The first scenario has the IMU, if any, and the body's truth. Each other one is a LiDAR alone."""

    first: LidarScenario
    others: Sequence[LidarScenario] = ()

    def with_lidar(
        self, name: str, lidar: LidarModel, motion: Motion, layout: str = "livox"
    ) -> "RigScenario":
        own = replace(
            LAYOUTS[layout],
            cloud_topic=f"/{name}",
            frame=name.replace("/", "_"),
            imu_t_lidar=(0, 0, 0),
        )
        seed = self.first.seed + 1000 * (len(self.others) + 1)
        added = replace(self.first, motion=motion, lidar=lidar, layout=own, imu=None, seed=seed)
        return replace(self, others=[*self.others, added])

    def streams(self, composer: Composer) -> list[Iterable[Recorded]]:
        return [*self.first.streams(composer), *(other.clouds(composer) for other in self.others)]

    def write(self, path: Path) -> None:
        save(path, self.streams(Composer(encoding_for(path))), self.first.truth)

    def mount(self, times: Floats, other: int = 0) -> Floats:
        """first_T_other at each time."""
        first, own = (
            zip(*s.lidar_motion.poses(times), strict=True) for s in (self.first, self.others[other])
        )
        return np.array(
            [
                rigid.invert(rigid.transform(*a)) @ rigid.transform(*b)
                for a, b in zip(first, own, strict=True)
            ]
        )

    def start_poses(self, metres: float = 0.0, degrees: float = 0.0) -> list[str]:
        """As `--initial-pose` takes them, each wrong by so much in a direction of its own."""
        rng, options = np.random.default_rng([self.first.seed, 3]), []
        for scenario in self.first, *self.others:
            (rotation,), (position,) = scenario.lidar_motion.poses(np.zeros(1))
            turn, shift = (way / np.linalg.norm(way) for way in rng.normal(size=(2, 3)))
            wrong = (
                rotation @ rigid.rotation_from_vector(np.radians(degrees) * turn),
                position + metres * shift,
            )
            numbers = ",".join(map(str, rigid.xyz_rpy_from_transform(rigid.transform(*wrong))))
            options.append(f"{scenario.layout.cloud_topic[1:].replace('/', '_')}={numbers}")
        return options


def slipping(motion: Motion, mount: Floats, slipped: Floats, during: tuple[float, float]) -> Motion:
    """The motion of a frame that sits at `mount`, but at `slipped` for a while."""

    def poses(times: Floats) -> Poses:
        rotations, positions = motion.poses(times)
        mounts = np.where(
            ((times >= during[0]) & (times < during[1]))[:, None, None], slipped, mount
        )
        return rotations @ mounts[:, :3, :3], positions + (rotations @ mounts[:, :3, 3:])[..., 0]

    return Motion(poses)


def lowered(mount: Floats, metres: float) -> Floats:
    return rigid.transform(np.eye(3), [0, 0, -metres]) @ mount


def two_lidars(
    seed: int = 0,
    duration: float = 30.0,
    layout: str = "livox",
    imu: bool = True,
    moving: bool = False,
    slip: tuple[float, float] = (10.0, 20.0),
) -> RigScenario:
    """`hall`, with an Avia at the Mid-360's back that sits 0.1 m lower during `slip`."""
    first = hall(seed, duration, layout, imu, moving)
    motion = slipping(first.lidar_motion, BACK_TO_BACK, lowered(BACK_TO_BACK, 0.1), slip)
    return RigScenario(first).with_lidar("rear/lidar", AVIA, motion)
