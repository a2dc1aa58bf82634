"""The feature tracker as a node: images in, tracks in VINS-Fusion's layout out."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from sensor_msgs.msg import Image, PointCloud

from gptr_ros.errors import InputError
from gptr_ros.messages.features import Tracks, encode_tracks
from gptr_ros.messages.images import encode_image
from gptr_ros.messages.serialization import Composer
from gptr_ros.messages.stream import Stream
from gptr_ros.nodes.backlog import report_backlog
from gptr_ros.nodes.inputs import Inputs
from gptr_ros.nodes.parameters import declare_settings
from gptr_ros.rig.calibration_files import load_calibration
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.camera.target_files import known_points
from gptr_ros.sensors.camera.tracker import FeatureTracker
from gptr_ros.sensors.measurements import Features, Frame

log = logging.getLogger(__name__)

_POLL, _DISCOVERY = 0.003, 0.1  # seconds
_PAIRING_NS = 1_000_000


class Tracking:
    def __init__(self, node: Any) -> None:
        settings = declare_settings(node)
        calibration = load_calibration(settings)
        if not calibration.cameras:
            raise InputError(
                "The cameras' lenses are not known. Give their file in rig.calibration."
            )
        self._cameras, self._composer = calibration.cameras, Composer("cdr")
        self._tracker = FeatureTracker(
            self._cameras, settings.camera.most_tracks, known_points(settings.camera)[1]
        )
        self._inputs = Inputs(node, settings, "camera", calibration, takes_images=True)
        self._rig = Rig(self._inputs.selection, settings, calibration)
        self._features = node.create_publisher(PointCloud, "feature_tracker/feature", 200)
        self._picture = node.create_publisher(Image, "feature_tracker/feature_img", 2)
        self._streams: list[Stream] = []
        self._before: dict[int, tuple[int, dict[int, Any]]] = {}
        self._lost, self._looked_at = 0, time.monotonic()
        report_backlog(node, lambda: time.monotonic() - self._looked_at)
        log.info("Waiting for images.")

    def loops(self) -> list[Callable[[threading.Event], None]]:
        return [self._run]

    def close(self) -> None:
        pass

    def _run(self, stop: threading.Event) -> None:
        next_look, inlets = 0.0, self._inputs
        while not stop.wait(_POLL):
            if time.monotonic() > next_look:
                next_look = time.monotonic() + _DISCOVERY * (5 if self._streams else 1)
                self._discover()
            self._looked_at = time.monotonic()
            frames = [
                frame
                for stream in self._streams
                if (inlet := inlets.inlets.get(stream.topic.name))
                for raw in inlet.drain()
                for frame in stream.decode([raw])
                if isinstance(frame, Frame)
            ]
            for frame in sorted(
                frames, key=lambda frame: (frame.times_ns[0] // _PAIRING_NS, frame.camera)
            ):
                self._publish(frame, self._tracker.track(frame))

    def _discover(self) -> None:
        before = self._inputs.selection.of("camera")
        self._inputs.discover()
        if self._inputs.selection.of("camera") != before:
            self._streams = self._rig.changed_to(self._inputs.selection).streams
        if (lost := sum(inlet.lost for inlet in self._inputs.inlets.values())) > 2 * self._lost:
            self._lost = lost
            log.warning(
                "Lost %d images so far. Lower camera.most_tracks, or see docs/ros.md on lost clouds.",
                lost,
            )

    def _publish(self, frame: Frame, features: Features) -> None:
        stamp_ns, ids = int(frame.times_ns[0]), features.ids.tolist()
        rays = self._cameras[frame.camera].model.unproject(features.pixels)
        rays = rays / rays[:, 2:]
        then_ns, old = self._before.get(frame.camera, (stamp_ns, {}))
        self._before[frame.camera] = stamp_ns, dict(zip(ids, rays, strict=True))
        moves = np.reshape(
            [ray - old.get(i, ray) for i, ray in zip(ids, rays, strict=True)], (-1, 3)
        )[:, :2]
        tracks = Tracks(stamp_ns, features.ids, features.cameras, features.pixels, rays)
        self._features.publish(encode_tracks(tracks, moves / max((stamp_ns - then_ns) / 1e9, 1e-3)))
        if frame.camera == min(self._before) and self._picture.get_subscription_count():
            picture = self._tracker.picture(frame.camera)
            self._picture.publish(
                encode_image(stamp_ns, f"cam{frame.camera}", picture, self._composer)
            )
