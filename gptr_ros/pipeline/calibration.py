"""Camera–IMU calibration from a recording: gather all that it needs in memory, and solve."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.calibration.batch import Batch, WrongGyroUnitError
from gptr_ros.calibration.outcome import Outcome
from gptr_ros.calibration.start import Corners
from gptr_ros.console import progress_bar
from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.recordings.playback import play
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.features import FEATURES
from gptr_ros.messages.images import is_image
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.calibration import Calibration, Camera
from gptr_ros.rig.calibration_files import CAMERA_INFO, camera_info, load_calibration, naming_faults
from gptr_ros.rig.selection import names_in, select_topics
from gptr_ros.sensors.camera.streams import CornerStream, FeatureStream
from gptr_ros.sensors.camera.target_files import known_points
from gptr_ros.sensors.camera.topics import match_images, with_topics
from gptr_ros.sensors.checks import joined
from gptr_ros.sensors.imu.buffer import ImuBuffer
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.sensors.imu.stream import ImuStream
from gptr_ros.sensors.measurements import Features, ImuSamples
from gptr_ros.sensors.timeline import Timeline

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evidence:
    calibration: Calibration
    names: list[str]
    corners: list[Corners]
    imu: ImuSamples

    @property
    def cameras(self) -> dict[str, Camera]:
        return dict(zip(self.names, self.calibration.cameras, strict=True))

    @property
    def origin_ns(self) -> int:
        return int(self.imu.times_ns[0])

    @property
    def rate(self) -> float:
        return round(NS_PER_S * (len(self.imu.times_ns) - 1) / np.ptp(self.imu.times_ns), 1)

    def samples(self, settings: ImuSettings) -> Timeline:
        buffer = ImuBuffer(self.calibration.imu_topic, settings, (0.0, 0.0))
        buffer.scale = self.calibration.imu_scale
        buffer.add((self.imu.times_ns - self.origin_ns) / NS_PER_S, self.imu)
        return buffer.between(-np.inf, np.inf)

    def densities(self, measured: Floats, settings: ImuSettings) -> dict[str, float]:
        """The noise to write: what was given, and else what was measured."""
        walks = {key: getattr(settings, key) for key in ("gyro_bias_walk", "accel_bias_walk")}
        return {
            "gyro_noise": measured[0],
            "accel_noise": measured[1],
            **walks,
        } | self.calibration.imu


def gather(recording: Recording, settings: Settings) -> Evidence:
    calibration, streams = _streams(recording, settings)
    landmarks, _ = known_points(settings.camera)
    assert landmarks
    batches: dict[type, list[Any]] = {Features: [], ImuSamples: []}
    with progress_bar(
        "Finding corners", sum(stream.topic.count_hint for stream in streams[1:])
    ) as show:
        for _, _, batch in play(recording, streams):
            assert isinstance(batch, Features | ImuSamples)
            batches[type(batch)].append(batch)
            show(sum(stream.counts["messages"] for stream in streams[1:]))
    for stream in streams:
        if stream.first_ns is None:
            raise InputError(
                f"{stream.topic.name} cannot be used: {stream.last_error or stream.why_empty}."
            )
    imu = joined(batches[ImuSamples])
    if (span := np.ptp(imu.times_ns) / NS_PER_S) > limits.CALIBRATION_SECONDS:
        raise InputError(
            f"The IMU's stamps span {span:.0f} s, "
            f"and a calibration takes at most {limits.CALIBRATION_SECONDS:.0f}. Cut the recording."
        )
    features = Features(*map(np.concatenate, zip(*batches.pop(Features), strict=True)))
    known, points = landmarks.find(features.ids)
    if not known.any():
        raise InputError(
            "The target is never seen: no feature has the id of one of its corners. Check the landmarks."
        )
    features = features if known.all() else Features._make(column[known] for column in features)
    used, corners = np.unique(features.cameras).tolist(), []
    for i in range(len(calibration.cameras)):
        if i in used:
            rows = np.flatnonzero(features.cameras == i)
            rows = rows[np.argsort(features.times_ns[rows], kind="stable")]
            times = (features.times_ns[rows] - imu.times_ns[0]) / NS_PER_S
            corners.append(Corners(times, points[rows], features.pixels[rows]))
        else:
            log.warning("Left out cam%d: the input has nothing from it.", i)
    calibration = replace(calibration, cameras=tuple(calibration.cameras[i] for i in used))
    return Evidence(calibration, [f"cam{i}" for i in used], corners, imu)


def _streams(recording: Recording, settings: Settings) -> tuple[Calibration, list[Stream]]:
    """The IMU's comes first. Corners that are already detected come before images."""
    calibration = load_calibration(settings)
    landmarks, target = known_points(settings.camera)
    if landmarks is None:
        raise InputError(
            "Say what the cameras look at: give --target, or --landmarks for detected corners."
        )
    topics = sorted(t for t in recording.topics.values() if t.count_hint)
    wanted = names_in(f"{settings.camera.topic},{settings.camera.feature_topic}")
    imus = select_topics(topics, settings, calibration, kinds=["imu"]).of("imu")
    if not (imu := next(iter(imus), None)):
        raise InputError(
            f"A calibration needs an IMU, and the input has only {recording.listing()}."
        )
    topics = (
        [t for name in wanted for t in topics if t.name.lstrip("/") == name] if wanted else topics
    )
    images = list(filter(is_image, topics))
    tracks = [topic for topic in topics if topic.type == FEATURES]
    cameras = calibration.cameras or _from_camera_info(recording, images)
    if not cameras:
        raise InputError(
            "The cameras' intrinsics are not known. Give --calibration, or record CameraInfo."
        )
    calibration = replace(calibration, cameras=cameras, imu_topic=imu.name)
    streams: list[Stream] = [FeatureStream(topic, cameras) for topic in tracks]
    if images and target and not (tracks and settings.camera.landmarks):
        matched = match_images(cameras, images)
        calibration = with_topics(calibration, matched)
        streams = [CornerStream(topic, i, cameras[i], target) for i, topic in matched.items()]
    if not streams:
        cause = (
            "Images need --target."
            if images
            else f"The input has no images or features, only {recording.listing()}."
        )
        raise InputError(f"There are no corners to calibrate from. {cause}")
    for stream in (streams := [ImuStream(imu), *streams]):
        log.info("Using %s (%s).", stream.topic.name, stream.topic.type.replace("/msg/", "/"))
    return calibration, streams


def solve_calibration(evidence: Evidence, settings: Settings) -> Outcome:
    try:
        batch = Batch(evidence.cameras, evidence.corners, evidence.samples(settings.imu), settings)
    except WrongGyroUnitError as error:
        if not (error.is_degrees and settings.imu.gyro_unit == "auto"):
            raise
        log.warning(
            "The gyro turns 57 times as fast as the camera, so its unit is taken to be deg/s."
        )
        return solve_calibration(evidence, settings.changed("imu", gyro_unit="deg/s"))
    with threadpool_limits(1):
        return Outcome(batch, batch.solve())


def _from_camera_info(
    recording: Recording, images: Sequence[serialization.Topic]
) -> tuple[Camera, ...]:
    """For each image topic, the lens on the CameraInfo topic that lies nearest to it."""
    infos, cameras = [topic for topic in recording.topics.values() if topic.type == CAMERA_INFO], []
    for image in images:
        beside = [
            info for info in infos if image.name.startswith(info.name.rpartition("/")[0] + "/")
        ]
        if beside:
            info = max(beside, key=lambda topic: len(topic.name))
            for _, raw in itertools.islice(recording.messages(info.name), 1):
                with naming_faults(info.name):
                    cameras.append(
                        Camera(
                            camera_info(vars(serialization.deserialize(raw, info)), info.name),
                            topic=image.name,
                        )
                    )
    return tuple(cameras)
