"""What a calibration says of a rig's cameras and its IMU."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry.cameras import CameraModel


class ImuScale(NamedTuple):
    """Each matrix takes what the IMU reads to what it should have read."""

    gyro: Floats = np.eye(3)
    accel: Floats = np.eye(3)


@dataclass(frozen=True, eq=False)
class Camera:
    """A stamp plus `time_offset` is the time on the IMU's clock."""

    model: CameraModel
    imu_T_camera: Floats | None = None
    time_offset: float = 0.0
    topic: str = ""

    def row_times(self, times: Floats, pixels: Floats, readout: float) -> Floats:
        """A rolling shutter takes `readout` seconds from top to bottom; the stamp is the middle row's."""
        return times + readout * np.round(pixels[:, 1] / self.model.height - 0.5, 2)


@dataclass(frozen=True, eq=False)
class Calibration:
    cameras: tuple[Camera, ...] = ()
    imu: dict[str, float] = field(default_factory=dict)
    """Noise densities and random walks, under the names of the `imu` settings."""
    imu_topic: str = ""
    imu_scale: ImuScale | None = None
    rig_file: Path | None = field(default=None, repr=False)
    """A file in MCD's layout. It lists every sensor of a rig, recorded or not."""
    tag_numbers: tuple[int, ...] = field(default=(), repr=False)
    """The UWB tags that it has put in uwb.tags."""
