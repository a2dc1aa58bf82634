"""The chosen camera topics as streams, and the tracker that stands between images and the estimator."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.messages import serialization
from gptr_ros.messages.features import FEATURES
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.pipeline.rig.camera_topics import match_images
from gptr_ros.rig.calibration import Calibration, Camera
from gptr_ros.rig.calibration_files import calibration_paths, read_calibration
from gptr_ros.sensors.camera.settings import CameraSettings
from gptr_ros.sensors.camera.streams import FeatureStream, ImageStream
from gptr_ros.sensors.camera.target_files import known_points
from gptr_ros.sensors.camera.tracker import FeatureTracker
from gptr_ros.sensors.measurements import Features, Frame


def camera_streams(
    topics: Sequence[serialization.Topic], cameras: Sequence[Camera]
) -> list[Stream]:
    if topics and topics[0].type == FEATURES:
        return [FeatureStream(topic, cameras, i) for i, topic in enumerate(topics)]
    return [ImageStream(topic, i, cameras[i]) for i, topic in match_images(cameras, topics).items()]


def require_cameras(cameras: Sequence[Camera], files: str) -> None:
    if not cameras:
        raise InputError(
            "The cameras' lenses and mounts are not known. Give their file in rig.calibration."
        )
    if any(camera.imu_T_camera is None for camera in cameras):
        raise InputError(
            f"{files} has lenses, but not the cameras' mounts on the IMU. `gptr calibrate` finds them."
        )


class CameraStage:
    """Turns images into features, and puts features on the IMU's clock. All else passes through."""

    def __init__(self, cameras: Sequence[Camera], settings: CameraSettings) -> None:
        self._cameras, self._settings = cameras, settings
        self._offsets_ns = np.array([round(camera.time_offset * NS_PER_S) for camera in cameras])
        self._tracker: FeatureTracker | None = None

    def __call__(self, batch: Measurements) -> Measurements:
        if isinstance(batch, Frame):
            settings = self._settings
            self._tracker = self._tracker or FeatureTracker(
                self._cameras, settings.most_tracks, known_points(settings)[1]
            )
            batch = self._tracker.track(batch)
        if isinstance(batch, Features):
            return batch._replace(times_ns=batch.times_ns + self._offsets_ns[batch.cameras])
        return batch


def load_calibration(settings: Settings) -> Calibration:
    return read_calibration(calibration_paths(settings.rig.calibration))
