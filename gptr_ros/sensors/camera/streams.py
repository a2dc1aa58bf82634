"""The streams of feature tracks, of images, and of a target's corners."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gptr_ros.errors import MessageError
from gptr_ros.kernels.cores import cores
from gptr_ros.messages import serialization
from gptr_ros.messages.features import decode_tracks, interleaves_two_cameras
from gptr_ros.messages.images import Image, ImageDecoder
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.rig.calibration import Camera
from gptr_ros.sensors.camera.targets import Target
from gptr_ros.sensors.measurements import Features, Frame


@functools.cache
def workers() -> ThreadPoolExecutor:
    """OpenCV lets go of the interpreter, so threads use every core."""
    import cv2

    cv2.setNumThreads(1)
    return ThreadPoolExecutor(cores())


class FeatureStream(Stream):
    may_share_stamps = may_lag = True
    workload = np.inf
    batch = 20
    why_empty = "none has a feature of a calibrated camera"

    def __init__(
        self, topic: serialization.Topic, cameras: Sequence[Camera], first: int = 0
    ) -> None:
        """Where a message has no channel for the camera, it counts from the `first`."""
        super().__init__(topic)
        self._first = first
        self._cameras, self._interleaved = cameras, None if cameras[1:] else False

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        batches: list[Measurements] = []
        for stamp_ns, ids, cameras, pixels, rays in (
            decode_tracks(raw, self.topic.encoding) for raw in raws
        ):
            unplaced = not pixels.any()  # a tracker that leaves u and v empty
            if cameras is None:
                if self._interleaved is None and len(ids) > 15:
                    self._interleaved = interleaves_two_cameras(ids, rays if unplaced else pixels)
                ids, cameras = np.divmod(ids, 2 if self._interleaved else 1)
                cameras = cameras + self._first
            for i, camera in enumerate(self._cameras if unplaced else ()):
                pixels[cameras == i] = camera.model.project(rays[cameras == i])
            kept = (cameras >= 0) & (cameras < len(self._cameras)) & np.isfinite(pixels[:, 0])
            if count := int(np.count_nonzero(kept)):
                batches.append(
                    Features(np.full(count, stamp_ns), cameras[kept], ids[kept], pixels[kept])
                )
            self.counts["unknown_camera"] += len(kept) - count
        return batches


class ImageStream(Stream):
    """One calibrated camera's images."""

    may_share_stamps = may_lag = True
    workload = np.inf

    def __init__(self, topic: serialization.Topic, index: int, camera: Camera) -> None:
        super().__init__(topic)
        self.index, self._model, self._decoder = index, camera.model, ImageDecoder(topic)

    def image(self, raw: bytes) -> Image:
        return self._of_calibrated_size(self._decoder(raw))

    def _prepared(self, batch: Frame) -> list[Measurements]:
        image = self._of_calibrated_size(
            self._decoder.eight_bit(int(batch.times_ns[0]), batch.pixels)
        )
        return [Frame(batch.times_ns, self.index, image.pixels)]

    def _of_calibrated_size(self, image: Image) -> Image:
        model, (height, width) = self._model, image.pixels.shape
        if (height, width) != (model.height, model.width):
            raise MessageError(
                f"it has {width} × {height} pixels, and the calibration {model.width} × {model.height}"
            )
        return image

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        return [
            Frame(np.array([stamp_ns]), self.index, pixels)
            for stamp_ns, pixels in map(self.image, raws)
        ]


class CornerStream(ImageStream):
    batch = 16
    why_empty = "the target is never seen; check its type, rows and columns, and that it is sharp and well lit"

    def __init__(
        self, topic: serialization.Topic, index: int, camera: Camera, target: Target
    ) -> None:
        super().__init__(topic, index, camera)
        self._target = target

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        return [found for found in workers().map(self._corners, raws) if len(found.ids)]

    def _corners(self, raw: bytes) -> Features:
        stamp_ns, image = self.image(raw)
        ids, pixels = self._target.detect(image, self._model)
        return Features(np.full(len(ids), stamp_ns), np.full(len(ids), self.index), ids, pixels)
