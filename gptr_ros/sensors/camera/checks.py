"""The offset of an IMU's clock from a camera's: that at which the gyro's turns explain the features.

Once the true turn between two images is taken out, the planes through each feature's two rays all
hold the camera's step. How far they miss a common line needs neither depths nor an estimate.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Measurements
from gptr_ros.rig.calibration import Camera
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import Check, Fault, joined
from gptr_ros.sensors.clock_offset import search, slid
from gptr_ros.sensors.measurements import Features, ImuSamples

_REACH, _STEP = 3.0, 0.02  # seconds of offset that are tried, and between two tries
_LEAST_OVERLAP = 2.0  # seconds of images that the gyro must cover, for an offset to be judged
_MEMORY_NS, _PATIENCE_NS = 10 * NS_PER_S, 60 * NS_PER_S  # of data kept, and of data looked at
_PAIR_NS = NS_PER_S // 25, NS_PER_S // 4  # the least and most between the images of a pair
_FEWEST_FEATURES = 15
_OUTLIER = 3.0  # times the median miss of a pure turn
_LATE = 0.03  # seconds; less is for camera.refine
_CLEARLY = np.log(2.0)  # how much better than its rivals and than zero the best must fit


class _Pair(NamedTuple):
    """Two images. Vectors are in the IMU's frame."""

    times_ns: tuple[int, int]
    turn: Floats  # the rotation vector that best explains the features by itself
    moments: Floats  # (4, 3, 4, 3): of the planes' normals, which are linear in [1, a further turn]


class CameraClockCheck(Check):
    def __init__(self) -> None:
        self._samples: deque[ImuSamples] = deque()
        self._pairs: deque[_Pair] = deque()
        self._image: Features | None = None
        self._first_ns: int | None = None
        self._next_look_ns = 0
        self._is_done = False

    def of_prepared(self, rig: Rig, batch: Measurements) -> list[Fault]:
        """Beside a LiDAR, it is the LiDAR that the IMU's clock is held against."""
        if (
            self._is_done
            or not (rig.imu and rig.of("camera"))
            or rig.lidars
            or not len(batch.times_ns)
        ):
            return []
        now_ns = int(batch.times_ns[-1])
        if isinstance(batch, ImuSamples):
            self._samples.append(batch)
            while self._samples[0].times_ns[-1] < now_ns - _MEMORY_NS:
                self._samples.popleft()
        if not isinstance(batch, Features):
            return []
        self._take(batch, rig.calibration.cameras)
        if self._first_ns is None:
            self._first_ns = self._next_look_ns = now_ns
        if now_ns < self._next_look_ns or not (self._pairs and self._samples):
            return []
        self._next_look_ns = now_ns + max(NS_PER_S // 2, (now_ns - self._first_ns) // 5)
        offset = _offset(list(self._pairs), joined(self._samples))
        self._is_done = offset is not None or now_ns > self._first_ns + _PATIENCE_NS
        if not offset:
            return []
        names = rig.imu.topic.name, rig.of("camera")[0].topic.name
        text = f"The stamps of {names[0]} are {-offset:+.3f} s off those of {names[1]}."
        return [Fault(text, {"imu.time_offset": rig.settings.imu.time_offset + offset})]

    def _take(self, batch: Features, cameras: tuple[Camera, ...]) -> None:
        """The images of whichever camera spoke first."""
        index = int((self._image or batch).cameras[0])
        own = batch.cameras == index
        for time_ns in np.unique(batch.times_ns[own]).tolist():
            rows, before = own & (batch.times_ns == time_ns), self._image
            gap_ns = time_ns - int(before.times_ns[0]) if before else 0
            if before and 0 <= gap_ns < _PAIR_NS[0]:
                continue
            self._image = Features._make(column[rows] for column in batch)
            if before and 0 < gap_ns < _PAIR_NS[1]:
                self._pairs.extend(_paired(before, self._image, cameras[index]))
            while self._pairs and self._pairs[0].times_ns[0] < time_ns - _MEMORY_NS:
                self._pairs.popleft()


def _paired(before: Features, after: Features, camera: Camera) -> list[_Pair]:
    """Empty if they share too few features."""
    _, old_rows, new_rows = np.intersect1d(before.ids, after.ids, return_indices=True)
    if len(old_rows) < _FEWEST_FEATURES or camera.imu_T_camera is None:
        return []
    old, new = (
        camera.model.unproject(pixels) @ camera.imu_T_camera[:3, :3].T
        for pixels in (before.pixels[old_rows], after.pixels[new_rows])
    )
    kept = seen = np.isfinite(old + new).all(axis=1)
    for _ in range(3):
        if kept.sum() < _FEWEST_FEATURES:
            return []
        left, _, right = np.linalg.svd(old[kept].T @ new[kept])
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        misses = np.linalg.norm(old - new @ rotation.T, axis=1)
        kept = misses <= _OUTLIER * np.median(misses[seen])
    old, new = old[kept], new[kept] @ rotation.T
    by_turn = np.cross(old[:, None], np.cross(np.eye(3), new[:, None]))
    normals = np.concatenate([np.cross(old, new)[:, None], by_turn], axis=1)
    moments = np.einsum("nai,nbj->aibj", normals, normals) / len(old)
    times_ns = int(before.times_ns[0]), int(after.times_ns[0])
    return [_Pair(times_ns, rigid.vector_from_rotation(rotation[None])[0], moments)]


def _offset(pairs: list[_Pair], samples: ImuSamples) -> float | None:
    """What to add to the IMU's stamps: zero if the clocks agree, None if the motion does not tell."""
    best = search(lambda offsets: _costs(pairs, samples, offsets), _REACH, _STEP)
    if not best.misfit < best.of_rival - _CLEARLY < np.inf:
        return None
    if abs(best.seconds) < _LATE:
        return 0.0
    is_proven = best.misfit < best.at_zero - _CLEARLY < np.inf
    return _refined(pairs, samples, best.seconds) if is_proven else None


def _refined(pairs: list[_Pair], samples: ImuSamples, rough: float) -> float:
    """Together with the gyro's bias, of which the search had only a guess."""
    from scipy.optimize import minimize

    first_ns, last_ns = samples.times_ns[[0, -1]] + (rough + np.array([2, -2]) * _STEP) * NS_PER_S
    pairs = [pair for pair in pairs if first_ns < pair.times_ns[0] and pair.times_ns[1] < last_ns]
    start = np.array([rough, 0, 0, 0])
    found = minimize(
        lambda x: _costs(pairs, samples, x[:1], x[1:], _LEAST_OVERLAP / 2)[0],
        start,
        method="Nelder-Mead",
        options={"initial_simplex": start + _STEP * np.eye(5, 4), "xatol": 2e-4, "fatol": 1e-3},
    )
    return round(float(found.x[0]), 4)


def _costs(
    pairs: list[_Pair],
    samples: ImuSamples,
    offsets: Floats,
    more_bias: Floats | float = 0.0,
    overlap: float = _LEAST_OVERLAP,
) -> Floats:
    """For each offset, the mean log of the planes' squared miss over that under the images' own turn."""
    origin_ns = samples.times_ns[0]
    times = (samples.times_ns - origin_ns) / NS_PER_S
    spans = (np.array([pair.times_ns for pair in pairs]) - origin_ns) / NS_PER_S
    lengths, moments = np.ptp(spans, axis=1), np.array([pair.moments for pair in pairs])
    stamps = spans - offsets[:, None, None]
    covered = (stamps[..., 0] >= 0) & (stamps[..., 1] <= times[-1])
    costs, is_judged = np.full(len(offsets), np.inf), covered @ lengths >= overlap
    if not is_judged.any():
        return costs
    covered = covered[is_judged]
    turns = slid(times, samples.gyro, spans, offsets[is_judged]) * lengths[:, None]
    further = turns - np.array([pair.turn for pair in pairs])
    # The mean difference of the rates is the gyro's bias: the steps' share averages out, or is as constant.
    bias = (further * covered[..., None]).sum(axis=1) / (covered @ lengths)[:, None]
    further -= (bias + more_bias)[:, None] * lengths[:, None]
    weights = np.concatenate([np.ones((*covered.shape, 1)), further], axis=2)
    products = weights[..., :, None] * weights[..., None, :]
    by_product = moments.transpose(0, 1, 3, 2, 4).reshape(-1, 16, 9)
    scatter = products.reshape(*covered.shape, 1, 16) @ by_product
    misses, own = (
        np.maximum(np.linalg.eigvalsh(matrices)[..., 0], 1e-12)
        for matrices in (scatter.reshape(*covered.shape, 3, 3), moments[:, 0, :, 0])
    )
    costs[is_judged] = (np.log(misses / own) * covered).sum(axis=1) / covered.sum(axis=1)
    return costs
