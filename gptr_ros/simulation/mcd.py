"""A simulated sequence in the layout of the MCD data set."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import yaml

from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import seconds_text
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages.serialization import Composer
from gptr_ros.simulation.instruments import MID70
from gptr_ros.simulation.layouts import LAYOUTS, fields
from gptr_ros.simulation.scenarios import LidarScenario, vehicle

# MCD's keys, and the hand-held rig's mounts to a millimetre and a tenth of a degree. The body's z is down.
_MOUNTS = {
    "os_sensor": rigid.transform_from_xyz_rpy([-0.049, -0.031, -0.018, 178.4, 0.4, -0.7]),
    "mid70": rigid.transform_from_xyz_rpy([0.02, 0.0, 0.037, 180.0, 0.0, 0.0]),
    "vn100_imu": np.eye(4),
}
_OUSTER = replace(
    LAYOUTS["ouster"],
    cloud_topic="/os_cloud_node/points",
    frame="os_sensor",
    point=fields(
        48, intensity=("<f4", 16), t=("<u4", 20), reflectivity=("<u2", 24), ring=("u1", 26)
    ),
    no_return=0.0,
    stamp_delay_ns=100_000_000,
    imu_t_lidar=(0, 0, 0),
)


@dataclass(frozen=True)
class Sequence:
    """The body carries the IMU alone."""

    body: LidarScenario
    lidars: dict[str, LidarScenario]

    def write(self, folder: Path) -> None:
        """One bz2-compressed ROS 1 bag a sensor, calibration.yaml and pose_inW.csv."""
        composer = Composer("ros1")
        streams = {name: lidar.clouds(composer) for name, lidar in self.lidars.items()}
        for name, stream in (streams | {"vn100": self.body.inertial(composer)}).items():
            write_bag(folder / f"simulated_{name}.bag", stream, compressed=True)
        calibration = {"body": {key: {"T": mount.tolist()} for key, mount in _MOUNTS.items()}}
        (folder / "calibration.yaml").write_text(
            yaml.safe_dump(calibration, default_flow_style=None)
        )
        truth = self.body.truth.rows(slice(10, None, 10))
        rows = [
            ",".join([str(i), seconds_text(time), *map(str, values)])
            for i, (time, values) in enumerate(
                zip(truth.times_ns.tolist(), np.hstack(truth[1:]), strict=True), 1
            )
        ]
        (folder / "pose_inW.csv").write_text("\n".join(["num,t,x,y,z,qx,qy,qz,qw", *rows, ""]))


def mcd(seed: int = 0, duration: float = 10.0, moving: bool = False) -> Sequence:
    car = vehicle(seed, duration, moving=moving)
    assert car.imu
    motion = car.motion.mounted(np.diag([1.0, -1, -1]), np.zeros(3))
    vn100 = replace(_OUSTER, imu_topic="/vn100/imu", imu_frame="imu", frame="imu")  # MCD has no TF

    def on(key: str) -> LidarScenario:
        return replace(
            car, motion=motion.mounted(_MOUNTS[key][:3, :3], _MOUNTS[key][:3, 3]), imu=None
        )

    livox = replace(LAYOUTS["livox-custom"], imu_t_lidar=(0, 0, 0))
    return Sequence(
        replace(car, motion=motion, layout=vn100, imu=replace(car.imu, rate=400.0)),
        {
            "os1": replace(on("os_sensor"), layout=_OUSTER),
            "mid70": replace(on("mid70"), lidar=MID70, layout=livox, seed=seed + 1000),
        },
    )
