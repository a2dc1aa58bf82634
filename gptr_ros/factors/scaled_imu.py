"""An IMU sample, read through matrices of scale and misalignment that are being estimated."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.imu import Imu, ImuParameters
from gptr_ros.solver.factor import Evaluation, Parameter

LOWER = np.tril_indices(3)  # the accelerometer's x axis and xy plane define the body's frame


def scale_matrices(gyro: Floats, accel: Floats) -> tuple[Floats, Floats]:
    """From the nine and the six entries by which they differ from the identity."""
    lower = np.eye(3)
    lower[LOWER] += accel
    return np.eye(3) + gyro.reshape(3, 3), lower


class ScaledImu(Imu):
    def __init__(
        self,
        times: Floats,
        samples: Floats,
        parameters: ImuParameters,
        gyro: Parameter,
        accel: Parameter,
    ) -> None:
        super().__init__(times, samples.copy(), parameters, np.eye(3))
        self.parameters, self._read = (*parameters, gyro, accel), samples[:, :6].reshape(-1, 2, 3)

    def evaluate(self, *inputs: Floats) -> Evaluation:
        for i, matrix in enumerate(scale_matrices(*inputs[-2:])):
            self._samples[:, 3 * i : 3 * i + 3] = self._read[:, i] @ matrix.T
        residuals, jacobians = super().evaluate(*inputs[:-2])
        weights = -np.eye(6) / self._samples[:, 6:, None]
        by_gyro = (weights[..., :3, None] * self._read[:, None, None, 0]).reshape(-1, 6, 9)
        return residuals, [
            *jacobians,
            by_gyro,
            weights[..., 3 + LOWER[0]] * self._read[:, None, 1, LOWER[1]],
        ]
