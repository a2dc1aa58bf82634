"""Calibration targets, and finding their corners in an image."""

import functools
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats, Ints, Pixels
from gptr_ros.geometry.cameras import CameraModel
from gptr_ros.sensors.camera.landmarks import Landmarks

Corners = tuple[Ints, Floats]  # ids and pixels
_NONE: Corners = np.zeros(0, np.int64), np.zeros((0, 2))
_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


@dataclass(frozen=True)
class AprilGrid:
    """Kalibr's, of the family 36h11. A corner's id is 4 × its tag's, plus its place in `_SQUARE`."""

    columns: int
    rows: int
    size: float
    spacing: float  # between tags, as a share of their size

    @functools.cached_property
    def landmarks(self) -> Landmarks:
        row, column = np.divmod(np.arange(self.rows * self.columns), self.columns)
        flat = self.size * ((1 + self.spacing) * np.column_stack([column, row])[:, None] + _SQUARE)
        return Landmarks(np.arange(flat.size // 2), np.pad(flat.reshape(-1, 2), [(0, 0), (0, 1)]))

    def detect(self, image: Pixels, model: CameraModel) -> Corners:
        """The tags that can be read say where the others' corners must be, ring by ring."""
        ids, pixels = self._read_tags(image)
        board, tried = self.landmarks.positions[:, :2], np.zeros(len(self.landmarks.ids), bool)
        found, reach = _NONE, 2.3 * self.size * (1 + self.spacing)
        while (
            len(ids) >= 8 and (view := _homography(board[ids], model.unproject(pixels))) is not None
        ):
            near = np.linalg.norm(board[:, None] - board[ids], axis=2).min(axis=1) < reach
            if not len(new := np.flatnonzero(near & ~tried)):
                break
            tried[new] = True
            # Around each corner: itself, then into its tag, the small square opposite, and the two gaps.
            steps = np.array([[0, 0], [1, 1], [-1, -1], [1, -1], [-1, 1]]) * (
                1 - 2 * _SQUARE[new % 4, None]
            )
            places = board[new, None] + 0.1 * self.size * steps
            probes = model.project(places.reshape(-1, 2) @ view[:, :2].T + view[:, 2]).reshape(
                -1, 5, 2
            )
            kept, refined = _refine_crossings(image, model, probes)
            ids, pixels = found = np.append(found[0], new[kept]), np.vstack([found[1], refined])
        order = np.argsort(found[0])
        return (found[0][order], found[1][order]) if len(order) >= 8 else _NONE

    def _read_tags(self, image: Pixels) -> Corners:
        """Whitening parts the tags from the squares at their corners. Small tags need a larger image."""
        import cv2

        best = _NONE
        for zoom, whitening in (1, 2), (2, 3), (1, 5):
            scaled = cv2.resize(image, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
            quads, tags, _ = _tag_detector(threading.get_ident()).detectMarkers(
                cv2.dilate(scaled, np.ones((whitening, whitening), np.uint8))
            )
            if len(quads):
                tags, first = np.unique(tags.ravel(), return_index=True)
                ours = tags < self.rows * self.columns
                pixels = (
                    (np.concatenate(quads)[first[ours]] + 0.5) / zoom
                    - 0.5
                    - (1 - whitening % 2) / 2
                )
                ids = (4 * tags[ours, None].astype(np.int64) + _ARUCO_ORDER).ravel()
                best = max(best, (ids, pixels.reshape(-1, 2)), key=lambda corners: len(corners[0]))
            if len(best[0]) >= 16:
                break
        return best


_ARUCO_ORDER = np.array([1, 0, 3, 2])


@dataclass(frozen=True)
class Checkerboard:
    """Its inner corners, numbered row by row. The whole board must be in view."""

    columns: int
    rows: int
    width: float  # of a square
    height: float

    @functools.cached_property
    def landmarks(self) -> Landmarks:
        row, column = np.divmod(ids := np.arange(self.rows * self.columns), self.columns)
        return Landmarks(ids, np.column_stack([column * self.width, row * self.height, 0.0 * ids]))

    def detect(self, image: Pixels, model: CameraModel) -> Corners:
        import cv2

        size = self.columns, self.rows
        found, corners = cv2.findChessboardCornersSB(image, size)
        if not found:
            found, corners = cv2.findChessboardCorners(image, size)
        if not found:
            return _NONE
        lattice = self._oriented(image, corners.reshape(self.rows, self.columns, 2).astype(float))
        gap = min(np.linalg.norm(np.diff(lattice, axis=axis), axis=2).min() for axis in (0, 1))
        return self.landmarks.ids, _sub_pixel(
            image, lattice.reshape(-1, 2), int(np.clip(gap / 3, 2, 8))
        )

    def _oriented(self, image: Pixels, lattice: Floats) -> Floats:
        """With z towards the camera, from a dark square. If two ends look alike, x points right."""
        (ax, ay), (bx, by) = lattice[0, -1] - lattice[0, 0], lattice[-1, 0] - lattice[0, 0]
        lattice = lattice[::-1] if ax * by > ay * bx else lattice
        turns = [np.rot90(lattice, k) for k in range(0, 4, 1 if self.rows == self.columns else 2)]

        def rank(turned: Floats) -> tuple[bool, float]:
            first, second = _shades(
                image, np.array([turned[:2, i : i + 2].mean(axis=(0, 1)) for i in (0, 1)])
            )
            along = turned[0, -1] - turned[0, 0]
            return bool(first < second), float(along[0] / np.linalg.norm(along))

        return max(turns, key=rank)


Target = AprilGrid | Checkerboard


@functools.lru_cache(maxsize=64)
def _tag_detector(_thread: int) -> Any:
    import cv2

    options = cv2.aruco.DetectorParameters()
    options.markerBorderBits, options.minMarkerDistanceRate = 2, 0.02
    options.perspectiveRemoveIgnoredMarginPerCell = 0.3
    options.adaptiveThreshWinSizeMin = options.adaptiveThreshWinSizeMax = 23
    return cv2.aruco.ArucoDetector(
        cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11), options
    )


def _homography(board: Floats, rays: Floats) -> Floats | None:
    """The matrix that takes (x, y, 1) on the board to a ray, by reweighted least squares on ray × H x."""
    board, rays = board[seen := np.isfinite(rays[:, 0])], rays[seen]
    if len(rays) < 8:
        return None
    centring = np.diag([1, 1, board.std(axis=0).max()])
    centring[:2, 2] = -board.mean(axis=0)
    points = np.pad(board, [(0, 0), (0, 1)], constant_values=1) @ centring.T
    weights = np.ones(len(rays))
    rows = (
        (np.eye(3) - rays[:, :, None] * rays[:, None])[..., None] * points[:, None, None]
    ).reshape(-1, 3, 9)
    for _ in range(3):
        weighted = (rows * weights[:, None, None]).reshape(-1, 9)
        entries = np.linalg.eigh(weighted.T @ weighted)[1][:, 0]
        lengths = np.linalg.norm(points @ entries.reshape(3, 3).T, axis=1)
        angles = np.linalg.norm(rows @ entries, axis=1) / lengths
        weights = 1 / lengths / (1 + (angles / (3 * np.median(angles) + 1e-9)) ** 2)
    view = entries.reshape(3, 3)
    return np.sign(np.vdot(points @ view.T, rays)) * view @ centring


def _refine_crossings(image: Pixels, model: CameraModel, probes: Floats) -> tuple[Ints, Floats]:
    """Which of the predicted corners are there, as two dark quarters across two light ones, and where."""
    reach = np.linalg.norm(probes[:, 1:] - probes[:, :1], axis=2).min(axis=1)
    rows = np.flatnonzero(model.contains(probes, 5).all(axis=1) & (reach > 1.0))
    probes, windows = probes[rows], np.clip(np.rint(1.3 * reach[rows]), 2, 6).astype(int)
    refined = probes[:, 0].copy()
    for window in np.unique(windows):
        refined[windows == window] = _sub_pixel(image, refined[windows == window], int(window))
    shifts = refined - probes[:, 0]
    shades = _shades(image, probes[:, 1:] + shifts[:, None])
    contrast = shades[:, 2:].min(axis=1) - shades[:, :2].max(axis=1)
    moved = np.linalg.norm(
        shifts, axis=1
    )  # OpenCV leaves a corner that it cannot find where it was
    good = (contrast > 0.4 * np.ptp(shades, axis=1) + 3) & (moved < windows) & (moved > 1e-4)
    return rows[good], refined[good]


def _sub_pixel(image: Pixels, corners: Floats, window: int) -> Floats:
    import cv2

    criteria = cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 20, 0.005
    refined = cv2.cornerSubPix(
        image, corners.astype(np.float32), (window, window), (-1, -1), criteria
    )
    return refined.reshape(-1, 2).astype(float)


def _shades(image: Pixels, places: Floats) -> Floats:
    import cv2

    if not places.size:
        return np.zeros(places.shape[:-1])
    flat = places.reshape(1, -1, 2).astype(np.float32)
    shades = cv2.remap(
        image, flat[..., 0], flat[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    )
    return shades.reshape(places.shape[:-1]).astype(float)
