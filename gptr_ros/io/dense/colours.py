"""Colours for a scan's points, from the images nearest in time, each at the camera's pose of that moment."""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage

from gptr_ros.arrays import NS_PER_S, Bools, Floats, Ints, Pixels, norms
from gptr_ros.errors import InputError, MessageError
from gptr_ros.geometry import rigid
from gptr_ros.geometry.cameras import CameraModel
from gptr_ros.io.dense.finished_run import FinishedRun
from gptr_ros.io.dense.scans import PlacedScan
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.clock_steps import stepped_ns
from gptr_ros.messages.images import decode_colour, is_image
from gptr_ros.rig.calibration import Camera
from gptr_ros.rig.calibration_files import calibration_paths, read_calibration
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Selection
from gptr_ros.sensors.camera.topics import match_images

log = logging.getLogger(__name__)

_FARTHEST_NS = NS_PER_S  # between a scan and an image that colours it
_OCCLUDING_SCANS = 3  # the newest; one alone leaves gaps in a near surface
_DEPTH_CELL = 0.015  # radians; with its neighbours, a cell spans the gap between two beams
_BEHIND, _BEHIND_PER_METRE = 0.2, 0.15  # metres behind the nearest point, from which one is hidden


class Colourer:
    def __init__(self, run: FinishedRun, recording: Recording, files: Sequence[Path]) -> None:
        """With no calibration `files`, it takes the run's."""
        calibration = read_calibration(files or calibration_paths(run.settings.rig.calibration))
        if not calibration.cameras or any(c.imu_T_camera is None for c in calibration.cameras):
            raise InputError(
                "--colour needs each camera's lens and its mount on the IMU. Give their file in --calibration."
            )
        images = [topic for topic in recording.topics.values() if is_image(topic)]
        if not (matched := match_images(calibration.cameras, images)):
            raise InputError(
                f"--colour finds no images of a calibrated camera. The input has {recording.listing()}."
            )
        # A file of a whole rig has its mounts on a body of its own, which the rig moves to the run's.
        selection = Selection().with_topics("camera", list(matched.values()))
        used = [topic for name in run.sensors.values() if (topic := recording.find(name))]
        for kind in "imu", "lidar":
            own = list(filter(run.settings.kinds[kind].takes, used))
            selection = selection.with_topics(kind, own)
        cameras = Rig(selection, run.settings, calibration).calibration.cameras
        ours_T_given: Floats = np.eye(4)
        if not (selection.of("imu") or calibration.rig_file) and run.settings.lidar.mount:
            ours_T_given = rigid.invert(rigid.transform_from_xyz_rpy(run.settings.lidar.mount))
        self._cameras = [
            _Images(run, recording, topic, cameras[i], ours_T_given, "" if files else f"cam{i}")
            for i, topic in matched.items()
        ]
        self._recent: deque[Floats] = deque(maxlen=_OCCLUDING_SCANS)

    def __call__(self, scan: PlacedScan) -> tuple[Pixels, Bools]:
        """Red, green and blue, and which points have them. Scans must come in order of time."""
        self._recent.appendleft(scan.world)
        count, world = len(scan.world), np.vstack(self._recent)
        colours, is_coloured = np.zeros((count, 3), np.uint8), np.zeros(count, bool)
        for camera in self._cameras:
            if found := camera.nearest(scan.stamp_ns):
                image, camera_T_world = found
                rows, pixels = _seen(camera.model, rigid.apply(camera_T_world, world))
                is_new = rows < count
                is_new[is_new] = ~is_coloured[rows[is_new]]
                colours[rows[is_new]] = image[pixels[is_new, 1], pixels[is_new, 0]]
                is_coloured[rows[is_new]] = True
        return colours, is_coloured


def _seen(model: CameraModel, points: Floats) -> tuple[Ints, Ints]:
    """The rows of the points that are in the image and behind no other, and their pixels."""
    pixels = np.rint(model.project(points))
    (rows,) = np.nonzero(((pixels >= 0) & (pixels < [model.width, model.height])).all(axis=1))
    found, depths = pixels[rows].astype(np.int64), norms(points[rows])
    size = max(round(_DEPTH_CELL * model.pixels_per_radian), 1)
    nearest = np.full((model.width // size + 1, model.height // size + 1), np.inf)
    np.minimum.at(nearest, cells := tuple((found // size).T), depths)
    limit = ndimage.minimum_filter(nearest, 3)[cells] * (1 + _BEHIND_PER_METRE) + _BEHIND
    return rows[depths < limit], found[depths < limit]


class _Images:
    """One camera's, of which only those that are asked for are decoded."""

    def __init__(
        self,
        run: FinishedRun,
        recording: Recording,
        topic: serialization.Topic,
        camera: Camera,
        ours_T_given: Floats,
        name: str,
    ) -> None:
        """What the run has refined of the camera of that `name` goes before the calibration."""
        assert camera.imu_T_camera is not None
        self.model, self._run, self._topic = camera.model, run, topic
        turn = rigid.rotation_from_vector(run.estimated(f"{name}_turn", np.zeros(3)))
        shift = run.estimated(f"{name}_shift", camera.imu_T_camera[:3, 3])
        self._body_T_camera = ours_T_given @ rigid.transform(
            camera.imu_T_camera[:3, :3] @ turn, shift
        )
        offset = run.estimated(f"{name}_time_offset", camera.time_offset)[0]
        self._has_warned = False
        self._coming = self._timed(recording, round(offset * NS_PER_S))
        self._around = deque[tuple[int, bytes]](maxlen=2)

    def nearest(self, time_ns: int) -> tuple[Pixels, Floats] | None:
        """The image, and camera_T_world at its time."""
        while not (self._around and self._around[-1][0] >= time_ns):
            if not (following := next(self._coming, None)):
                break
            self._around.append(following)
        if not self._around:
            return None
        taken_ns, raw = min(self._around, key=lambda each: abs(each[0] - time_ns))
        if abs(taken_ns - time_ns) > _FARTHEST_NS:
            return None
        try:
            image = decode_colour(raw, self._topic)
        except MessageError as error:
            self._skip(error)
            return None
        if image.shape[:2] != (self.model.height, self.model.width):
            raise InputError(
                f"{self._topic.name} has {image.shape[1]} × {image.shape[0]} pixels, and the calibration "
                f"{self.model.width} × {self.model.height}. Give the calibration of these images."
            )
        return image, rigid.invert(self._run.world_T_body(taken_ns) @ self._body_T_camera)

    def _timed(self, recording: Recording, offset_ns: int) -> Iterator[tuple[int, bytes]]:
        for _, raw in recording.marked(self._topic.name):
            try:
                stamp_ns = serialization.read_header(raw, self._topic.encoding).stamp_ns
            except MessageError as error:
                self._skip(error)
                continue
            if self._run.covers(time_ns := stamp_ns - stepped_ns(raw) + offset_ns):
                yield time_ns, raw

    def _skip(self, error: MessageError) -> None:
        if not self._has_warned:
            log.warning("Skipped an image on %s: %s. There may be more.", self._topic.name, error)
        self._has_warned = True
