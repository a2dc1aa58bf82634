"""Recognise rest from an IMU."""

import numpy as np

from gptr_ros.arrays import Floats

LOOK_BACK = 0.4  # seconds of samples that a judgement needs

# For the gyro's axes and then the accelerometer's, in rad/s and m/s².
_LOUDEST = np.repeat([0.03, 0.15], 3)  # σ of a sample; more than this is a running motor or a hand
_WANDER = np.repeat([0.003, 0.02], 3)  # of the means of quarters, beyond what their noise explains
_NOISE_OF_A_SECOND = 0.09  # m/s² of σ, at which rest takes a second to prove
_LARGEST_BIAS, _LARGEST_CHANGE, _FASTEST = 0.05, 0.1, 0.15  # rad/s, m/s² and m/s


class Rest:
    """An IMU cannot tell rest from a steady glide, so the estimate must not contradict it either."""

    def __init__(self) -> None:
        self.since: float | None = None
        self._force = np.zeros(3)
        self.is_proven = False
        """Whether it has lasted long enough. Noise hides a gentle motion for a while."""

    def judge(self, times: Floats, values: Floats, velocity: Floats, velocity_sigma: float) -> bool:
        """Whether the body stood still throughout these samples."""
        if len(times) < 12 or times[-1] - times[0] < 0.7 * LOOK_BACK:
            self.since = None
            return False
        quarters = values[len(values) % 4 :].reshape(4, -1, 6)
        means, noise = quarters.mean(axis=1), np.diff(values, axis=0).std(axis=0) / np.sqrt(2)
        still = (
            (values.std(axis=0) < _LOUDEST).all()
            and (means.std(axis=0) < _WANDER + 2 * noise / np.sqrt(quarters.shape[1])).all()
            and np.abs(means[:, :3]).max() < _LARGEST_BIAS
            and (self.since is None or np.abs(means[:, 3:] - self._force).max() < _LARGEST_CHANGE)
            and np.linalg.norm(velocity) < _FASTEST + 3 * velocity_sigma
        )
        if not still:
            self.since = None
        elif self.since is None:
            self.since, self._force = float(times[0]), means[:, 3:].mean(axis=0)
        needed = (noise[3:].max() / _NOISE_OF_A_SECOND) ** 2
        self.is_proven = self.since is not None and bool(times[-1] - self.since > needed)
        return bool(still)
