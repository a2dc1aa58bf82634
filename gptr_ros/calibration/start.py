"""A first calibration from no guess at all, and the checks that the recording can give one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.rig.calibration import Camera
from gptr_ros.sensors.camera.resection import resect
from gptr_ros.trajectory import state

_FRAME_GAP = 0.09  # seconds, at least, between the frames that are resected
_LONGEST_OFFSET = 1.0
_LEAST_TILT = np.radians(2)
_FEWEST_FRAMES = 15


class Corners(NamedTuple):
    """One camera's, in the order of their stamps, in seconds."""

    times: Floats
    points: Floats
    pixels: Floats


class Inertial:
    """An IMU's samples, with the attitude that its gyro alone gives."""

    def __init__(self, times: Floats, gyro: Floats, accel: Floats) -> None:
        self.times, self.gyro, self.accel = times, gyro, accel
        turns = np.vstack([np.zeros(3), (gyro[1:] + gyro[:-1]) / 2 * np.diff(times)[:, None]])
        self._swept, self._attitudes = np.cumsum(turns, axis=0), rigid.rotation_from_vector(turns)
        for doubling in range(len(times).bit_length()):  # a running product, in log N passes
            span = 1 << doubling
            self._attitudes[span:] = self._attitudes[:-span] @ self._attitudes[span:]

    def swept(self, starts: Floats, ends: Floats) -> Floats:
        return resampled(ends, self.times, self._swept) - resampled(starts, self.times, self._swept)

    def attitudes(self, times: Floats) -> Floats:
        rows = np.minimum(self.times.searchsorted(times), len(self.times) - 1)
        return self._attitudes[rows] @ rigid.rotation_from_vector(
            self.swept(self.times[rows], times)
        )


def resampled(at: Floats, times: Floats, values: Floats) -> Floats:
    return np.stack([np.interp(at, times, column) for column in values.T], axis=-1)


class Displays(NamedTuple):
    """A camera's poses in the target's frame, at some of its stamps."""

    name: str
    times: Floats
    rotations: Floats
    positions: Floats

    @classmethod
    def of(cls, name: str, camera: Camera, corners: Corners) -> "Displays":
        stamps, firsts = np.unique(corners.times, return_index=True)
        times, poses = [-np.inf], []
        for stamp, first, end in zip(
            stamps, firsts, [*firsts[1:], len(corners.times)], strict=True
        ):
            if stamp >= times[-1] + _FRAME_GAP:
                rows = slice(first, end, (end - first) // 40 + 1)
                pose = resect(
                    camera.model.unproject(corners.pixels[rows]), corners.points[rows], 0.02
                )
                if pose is not None:
                    times.append(stamp)
                    poses.append(pose)
        if len(poses) < _FEWEST_FRAMES:
            raise InputError(
                f"{name} sees the target in {len(stamps)} images, and can be placed in {len(poses)}. "
                "Check that the target's rows and columns and the camera's intrinsics are right, and record longer."
            )
        return cls(name, np.array(times[1:]), np.array(poses)[:, :3, :3], np.array(poses)[:, :3, 3])

    def turns(self, imu: Inertial, offset: float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The starts, ends and rotation vectors of the short steps that the IMU covers."""
        starts, ends = self.times[:-1] + offset, self.times[1:] + offset
        kept = (
            (ends - starts < 3 * np.median(ends - starts))
            & (starts > imu.times[0])
            & (ends < imu.times[-1])
        )
        if kept.sum() < _FEWEST_FRAMES - 5:
            raise InputError(
                f"{self.name} and the IMU share too little time: "
                f"their stamps begin {imu.times[0] - self.times[0]:+.3f} s apart. "
                "Put them on one clock, or give that as timeshift_cam_imu."
            )
        turns = rigid.vector_from_rotation(
            np.swapaxes(self.rotations[:-1], 1, 2) @ self.rotations[1:]
        )
        return starts[kept], ends[kept], turns[kept]

    def require_motion(self) -> None:
        """A lever arm shows only along the directions that turn."""
        spread = self.rotations - self.rotations.mean(axis=0)
        tilts = np.sqrt(
            np.maximum(
                np.linalg.eigvalsh(np.einsum("nij,nik->jk", spread, spread) / len(spread)), 0
            )
        )
        if tilts[0] < _LEAST_TILT:
            how = "hardly turns" if tilts[2] < _LEAST_TILT else "turns about one axis only"
            raise InputError(
                f"There is too little motion to calibrate: {self.name} {how} ({np.degrees(tilts[0]):.1f}° RMS off it). "
                "Record again, turning the rig by tens of degrees about all three axes."
            )


def find_offset(views: Displays, imu: Inertial, guess: float) -> tuple[float, float]:
    """The offset at which the two sensors turn alike, and how many times faster the gyro turns."""
    starts, ends, turns = views.turns(imu, guess)
    turns = np.clip(turns, *np.percentile(turns, [1, 99], axis=0))
    turns -= turns.mean(axis=0)

    def agreement(offset: float) -> tuple[float, float]:
        swept = imu.swept(starts + offset, ends + offset)
        swept -= swept.mean(axis=0)
        sizes = np.linalg.norm(swept) + 1e-12, np.linalg.norm(turns) + 1e-12
        return np.linalg.svd(swept.T @ turns, compute_uv=False).sum() / np.prod(sizes), sizes[
            0
        ] / sizes[1]

    offset = 0.0
    for step, count in (_LONGEST_OFFSET / 50, 50), (0.002, 10):
        offset = max(offset + step * np.arange(-count, count + 1), key=lambda o: agreement(o)[0])
    correlation, ratio = agreement(offset)
    if correlation < 0.8:
        raise InputError(
            f"The gyro does not follow the turns of {views.name} at any offset up to {_LONGEST_OFFSET:g} s "
            f"(correlation {correlation:.2f}). "
            "Check that both are on one rigid body and one clock, and move more briskly."
        )
    return guess + offset, ratio


class Mounting(NamedTuple):
    imu_T_camera: Floats
    gyro_bias: Floats
    gravity: Floats  # in the target's frame
    scale: float  # the target's true size over its given one
    scale_sigma: float


def find_mounting(views: Displays, imu: Inertial, offset: float) -> Mounting:
    """The rotation from the turns; then all else from the forces, by a fit that is linear.

    A second difference of position is the acceleration under a triangular weight, and so
    scale × Δ²(camera) − Δ²(R) lever − gravity + ⟨R⟩ bias = ⟨R force⟩.
    """
    starts, ends, turns = views.turns(imu, offset)
    swept, kept = imu.swept(starts, ends), np.ones(len(turns), bool)
    for _ in range(3):
        fit = rigid.align(turns[kept], swept[kept])
        errors = np.linalg.norm(rigid.apply(fit, turns) - swept, axis=1)
        kept = errors < 3 * np.median(errors)
    if np.linalg.det(turns[kept].T @ swept[kept]) < 0 and np.median(errors) > 0.2 * np.median(
        np.linalg.norm(turns, axis=1)
    ):
        raise InputError(
            "The gyro's axes are left-handed. Correct the sign or the order of its axes in the driver."
        )

    times, body = views.times + offset, views.rotations @ fit[:3, :3].T
    rows = np.arange(2, len(times) - 2)
    rows = rows[(times[rows + 2] - times[rows - 2] < 8 * np.median(np.diff(times)))]
    rows = rows[(times[rows - 2] > imu.times[0]) & (times[rows + 2] < imu.times[-1])]
    before = (times[rows] - times[rows - 2])[:, None]
    after = (times[rows + 2] - times[rows])[:, None]
    weights = np.hstack([1 / before, -1 / before - 1 / after, 1 / after]) * 2 / (before + after)
    fine = np.linspace(-1, 1, 41)
    spans = np.where(fine < 0, before, after)
    at, shares = times[rows, None] + fine * spans, (1 - np.abs(fine)) * spans
    shares /= shares.sum(axis=1, keepdims=True)
    anchors = body[rows] @ np.swapaxes(imu.attitudes(times[rows]), 1, 2)
    attitudes = anchors[:, None] @ imu.attitudes(at.ravel()).reshape(*at.shape, 3, 3)
    forces = np.einsum("nk,nkij,nkj->ni", shares, attitudes, resampled(at, imu.times, imu.accel))
    trio = rows[:, None] + [-2, 0, 2]
    design = np.concatenate(
        [
            np.einsum("nk,nki->ni", weights, views.positions[trio])[..., None],
            -np.einsum("nk,nkij->nij", weights, body[trio]),
            -np.tile(np.eye(3), (len(rows), 1, 1)),
            np.einsum("nk,nkij->nij", shares, attitudes),
        ],
        axis=2,
    )
    kept, prior = np.ones(len(rows), bool), np.diag(np.repeat([1e-6, 0.1, 0, 0.5], [1, 3, 3, 3]))
    for _ in range(3):
        used = design[kept].reshape(-1, 10)
        spread = np.linalg.inv(used.T @ used + prior)
        found = spread @ used.T @ forces[kept].ravel()
        errors = np.linalg.norm(design @ found - forces, axis=1)
        kept = errors < 3 * np.median(errors)
    # Noise in the positions also pulls the scale towards zero, by its share of their variance.
    noise = float(np.mean(errors[kept] ** 2))
    sigma = np.sqrt(noise * spread[0, 0]) + found[0] * noise / (
        found[0] ** 2 * design[kept, :, 0].var(axis=0).sum() + 1e-9
    )
    bias = fit[:3, 3] / np.mean(ends - starts)
    return Mounting(
        rigid.transform(fit[:3, :3], found[1:4]), bias, found[4:7], found[0], float(sigma)
    )


def first_knots(
    times: Floats, views: Sequence[Displays], cameras: Sequence[Camera], imu: Inertial
) -> Floats:
    """The IMU's states: positions between the views, and attitudes by the gyro from the nearest."""
    parts = []
    for view, camera in zip(views, cameras, strict=True):
        assert camera.imu_T_camera is not None
        body = view.rotations @ camera.imu_T_camera[:3, :3].T
        parts.append(
            (
                view.times + camera.time_offset,
                body,
                view.positions - body @ camera.imu_T_camera[:3, 3],
            )
        )
    stamps, rotations, positions = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.unique(stamps // _FRAME_GAP, return_index=True)[1]
    stamps, rotations, positions = stamps[order], rotations[order], positions[order]
    nearest = np.searchsorted((stamps[1:] + stamps[:-1]) / 2, times)
    knots = state.at_rest(len(times))
    knots[:, state.ROTATION] = (rotations @ np.swapaxes(imu.attitudes(stamps), 1, 2))[
        nearest
    ] @ imu.attitudes(times)
    knots[:, state.POSITION] = resampled(times, stamps, positions)
    knots[:, state.OMEGA] = resampled(times, imu.times, imu.gyro)
    knots[:, state.VELOCITY] = np.gradient(knots[:, state.POSITION], times, axis=0)
    return knots
