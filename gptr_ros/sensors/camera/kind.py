"""Cameras as a kind of sensor. Their topics are of features or of images, and all feed one front end."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.errors import InputError
from gptr_ros.messages.features import FEATURES
from gptr_ros.messages.images import IMAGE, is_image
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Offer
from gptr_ros.sensors import validation
from gptr_ros.sensors.camera.checks import CameraClockCheck
from gptr_ros.sensors.camera.front_end import VisualSensor
from gptr_ros.sensors.camera.settings import CameraSettings
from gptr_ros.sensors.camera.streams import FeatureStream, ImageStream
from gptr_ros.sensors.camera.target_files import known_points
from gptr_ros.sensors.camera.topics import match_images, source_of
from gptr_ros.sensors.checks import Check
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import Frame
from gptr_ros.sensors.sensor import Sensor


class CameraKind(SensorKind):
    name = "camera"
    settings = CameraSettings
    message_types = IMAGE, FEATURES
    locates = True

    def topic_keys(self) -> dict[str, str]:
        return {"features": "camera.feature_topic", "image": "camera.topic"}

    def choose(self, offer: Offer) -> Sequence[Topic]:
        settings = offer.settings.camera
        features = offer.usable("camera.feature_topic", lambda topic: topic.type == FEATURES)
        images = offer.usable("camera.topic", is_image)
        if not offer.calibration.cameras:
            offer.leave_out(
                features + images,
                "a camera needs its lens and its mount on the IMU, from --calibration",
            )
            return []
        wants_images = settings.topic or (settings.target and not settings.landmarks)
        if features and not (wants_images and images):
            offer.leave_out(images, "images or features are used, not both")
            return features
        offer.leave_out(features, "images or features are used, not both")
        # A driver encodes each transport that has a subscriber.
        matched = match_images(offer.calibration.cameras, images).values()
        sources = {source_of(topic.name) for topic in matched}
        copies = (topic for topic in images if source_of(topic.name) in sources)
        offer.leave_out(copies, "it is another transport of a camera that is used")
        offer.leave_out(
            images, "the calibration has no camera for it; its cameras are cam0, cam1 and so on"
        )
        return [topic for topic in images if topic in matched]

    def streams(self, topics: Sequence[Topic], rig: Rig) -> list[Stream]:
        cameras = rig.calibration.cameras
        if topics[0].type == FEATURES:
            return [FeatureStream(topic, cameras, i) for i, topic in enumerate(topics)]
        matched = match_images(cameras, topics)
        return [ImageStream(topic, i, cameras[i]) for i, topic in matched.items()]

    def arrays(self, times_ns: ArrayLike, image: ArrayLike) -> Frame:
        if len(stamps := validation.times(times_ns)) != 1:
            raise InputError(f"An image has one time, not {len(stamps)}. Add one image at a time.")
        pixels = validation.as_array("image", image)
        if pixels.dtype not in (np.uint8, np.uint16):
            raise InputError(f"image must be uint8 or uint16, not {pixels.dtype}.")
        if pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4):
            pixels = pixels[..., :3].mean(axis=2).astype(pixels.dtype)
        return Frame(
            stamps, 0, validation.shaped("image", pixels, (validation.ANY, validation.ANY)).copy()
        )

    def preload(self, rig: Rig, is_needed: bool) -> None:
        cameras = rig.calibration.cameras
        if is_needed and not cameras:
            raise InputError(
                "The cameras' lenses and mounts are not known. Give their file in rig.calibration."
            )
        if any(camera.imu_T_camera is None for camera in cameras):
            raise InputError(
                f"{rig.settings.rig.calibration} has lenses, but not the cameras' mounts on the IMU. "
                "`gptr calibrate` finds them."
            )
        if cameras:
            known_points(rig.settings.camera)

    def sensor(self, stream: Stream, context: Context) -> Sensor:
        if sibling := context.sibling("camera"):
            return sibling
        rig = context.rig
        self.preload(rig, is_needed=True)
        cameras, landmarks = rig.calibration.cameras, known_points(rig.settings.camera)[0]
        if len(cameras) == 1 and not (rig.imu or rig.lidars or landmarks):
            raise InputError(
                "One camera alone cannot tell the scale. Add an IMU, a second camera or --landmarks."
            )
        return VisualSensor(
            stream.topic.sensor_name, cameras, rig.settings.camera, context.platform, landmarks
        )

    def checks(self) -> list[Check]:
        return [CameraClockCheck()]


KIND = CameraKind()
