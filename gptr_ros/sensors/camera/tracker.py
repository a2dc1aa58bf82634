"""From images to feature tracks, by pyramidal Lucas–Kanade.

Each camera follows its own features from image to image, and takes over the new ones of the others
where it can find them. So cameras need not be synchronized, nor overlap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gptr_ros.arrays import NS_PER_S, Bools, Floats, Ints, Pixels
from gptr_ros.rig.calibration import Camera
from gptr_ros.sensors.camera.targets import Target
from gptr_ros.sensors.measurements import Features, Frame

FIRST_ID, _LAST_ID = 1 << 20, 1 << 24  # lower ids are left to targets, and messages carry float32
_ROUND_TRIP = 0.5  # pixels by which a feature, followed back, may miss where it came from
_WIDEST = np.cos(np.radians(80))  # past this, a fisheye's patches change too much
_TARGET_PERIOD_NS = NS_PER_S // 5


@dataclass(eq=False)
class _Eye:
    camera: Camera
    image: Pixels | None = None
    mask: Pixels | None = None
    ids: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    pixels: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    flows: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    offered: int = 0  # the id from which on it has not tried the other cameras' features
    time_ns: int = 0
    target_ns: int = 0

    def keep(self, rows: Bools | Ints) -> None:
        self.ids, self.pixels, self.flows = self.ids[rows], self.pixels[rows], self.flows[rows]

    def take(self, ids: Ints, pixels: Floats) -> None:
        usual = np.median(self.flows, axis=0) if len(self.flows) else np.zeros(2)
        self.ids, self.pixels = np.append(self.ids, ids), np.vstack([self.pixels, pixels])
        self.flows = np.vstack([self.flows, np.tile(usual, (len(ids), 1))])


class FeatureTracker:
    def __init__(self, cameras: Sequence[Camera], most: int, target: Target | None = None) -> None:
        """With a `target`, its corners are added five times a second, under their own ids."""
        import cv2

        cv2.setNumThreads(1)  # the estimator has the other core
        self._eyes, self._most, self._target = [_Eye(camera) for camera in cameras], most, target
        self._next_id, self._equalizer = FIRST_ID, cv2.createCLAHE(3.0, (8, 8))

    def track(self, frame: Frame) -> Features:
        eye = self._eyes[frame.camera]
        image = np.asarray(self._equalizer.apply(frame.pixels), np.uint8)
        time_ns = int(frame.times_ns[0])
        if eye.image is not None and abs(time_ns - eye.time_ns) < NS_PER_S // 2:
            found, moved = _follow(eye.image, image, eye.pixels, eye.pixels + eye.flows)
            eye.pixels, eye.flows = moved, moved - eye.pixels
            eye.keep(found & self._in_view(eye, moved))
        else:
            eye.keep(np.zeros(0, np.int64))
        eye.image, eye.time_ns = image, time_ns
        others = [
            other
            for other in self._eyes
            if other is not eye and abs(other.time_ns - time_ns) < NS_PER_S // 10
        ]
        for other in others:
            self._take_over(eye, other)
        eye.offered = self._next_id
        follows = any(self._eyes.index(other) < frame.camera for other in others)
        if len(eye.ids) < (0.4 if follows else 0.8) * self._most:
            self._detect(eye)
        ids, pixels = eye.ids, eye.pixels
        if self._target and abs(time_ns - eye.target_ns) >= 0.95 * _TARGET_PERIOD_NS:
            eye.target_ns, corners = time_ns, self._target.detect(frame.pixels, eye.camera.model)
            ids, pixels = np.append(ids, corners[0]), np.vstack([pixels, corners[1]])
        return Features(np.full(len(ids), time_ns), np.full(len(ids), frame.camera), ids, pixels)

    def picture(self, camera: int) -> Pixels:
        """The newest image in BGR, with each feature and its last move."""
        import cv2

        eye = self._eyes[camera]
        assert eye.image is not None
        picture = cv2.cvtColor(eye.image, cv2.COLOR_GRAY2BGR)
        for now, before in (
            np.rint(np.stack([eye.pixels, eye.pixels - eye.flows], 1)).astype(int).tolist()
        ):
            cv2.line(picture, now, before, (0, 200, 255))
            cv2.circle(picture, now, 2, (80, 255, 80), -1)
        return np.asarray(picture, np.uint8)

    def _take_over(self, eye: _Eye, other: _Eye) -> None:
        """The search starts from where a far point would be."""
        new = (other.ids >= eye.offered) & ~np.isin(other.ids, eye.ids)
        if (
            other.image is None
            or eye.image is None
            or other.image.shape != eye.image.shape
            or not new.any()
        ):
            return
        rays = other.camera.model.unproject(other.pixels[new])
        mounts = (other.camera.imu_T_camera, eye.camera.imu_T_camera)
        if mounts[0] is not None and mounts[1] is not None:
            rays = rays @ mounts[0][:3, :3].T @ mounts[1][:3, :3]
        guesses = eye.camera.model.project(rays)
        inside = self._in_view(eye, guesses)
        found, moved = _follow(other.image, eye.image, other.pixels[new][inside], guesses[inside])
        found &= self._in_view(eye, moved)
        eye.take(other.ids[new][inside][found], moved[found])

    def _detect(self, eye: _Eye) -> None:
        """Corners at half the resolution, away from the features that there are."""
        import cv2

        assert eye.image is not None
        small = cv2.pyrDown(eye.image)
        if eye.mask is None:
            places = 2.0 * np.indices(small.shape)[::-1].reshape(2, -1).T
            eye.mask = self._in_view(eye, places).reshape(small.shape).astype(np.uint8)
        free, gap = eye.mask.copy(), round(0.5 * np.sqrt(eye.mask.sum() / self._most))
        for centre in np.rint(eye.pixels / 2).astype(int).tolist():
            cv2.circle(free, centre, gap, (0,), -1)
        corners = cv2.goodFeaturesToTrack(small, self._most - len(eye.ids), 0.02, gap, mask=free)
        if corners is not None:
            if self._next_id + len(corners) > _LAST_ID:
                self._next_id = FIRST_ID
            eye.take(self._next_id + np.arange(len(corners)), 2.0 * corners[:, 0])
            self._next_id += len(corners)

    def _in_view(self, eye: _Eye, pixels: Floats) -> Bools:
        model = eye.camera.model
        return model.contains(pixels, 6) & (model.unproject(pixels)[:, 2] > _WIDEST)


def _follow(before: Pixels, after: Pixels, pixels: Floats, guesses: Floats) -> tuple[Bools, Floats]:
    """Which features were found, there and back again, and where."""
    import cv2

    if not len(pixels):
        return np.zeros(0, bool), pixels

    def flow(
        a: Pixels, b: Pixels, start: Floats, guess: Floats, levels: int
    ) -> tuple[Bools, Floats]:
        moved, found, _ = cv2.calcOpticalFlowPyrLK(
            a,
            b,
            start.astype(np.float32),
            guess.astype(np.float32),
            winSize=(17, 17),
            maxLevel=levels,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 0.02),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        return found[:, 0] == 1, moved.astype(float)

    found, moved = flow(before, after, pixels, guesses, 3)
    returned, back = flow(after, before, moved, pixels, 1)
    return found & returned & (np.linalg.norm(back - pixels, axis=1) < _ROUND_TRIP), moved
