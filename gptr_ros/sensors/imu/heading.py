"""The heading of an IMU where the only other measurements are of position.

Until the body has accelerated sideways nothing shows the heading, and a filter that is linearized
at a wrong one settles there. So the heading is at first left out of the problem, and found on the
side by a fit that is linear: with the horizontal plane as complex numbers, the measured path is
c ∬f plus a slow polynomial, where f is the specific force as the IMU has it and c the missing turn.
"""

import math

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.sensors.timeline import Timeline

_SPAN = 8.0  # seconds of motion that a fit looks back on
_DRIFT_DEGREE = 3  # start, velocity, tilt and the gyro's bias
_GOOD_ENOUGH = 0.12  # σ in radians


class Heading:
    def __init__(self, known: bool = False) -> None:
        self.known = known
        self._past = Timeline()

    def note(self, times: Floats, positions: Floats, forces: Floats) -> None:
        """Positions, and specific forces in the world as the estimate has it."""
        self._past.add(
            times,
            path=positions[:, 0] + 1j * positions[:, 1],
            force=forces[:, 0] + 1j * forces[:, 1],
        )
        self._past.take_before(times[-1] - _SPAN)

    def forget(self) -> None:
        self.known, self._past = False, Timeline()

    def sideways_force(self) -> float:
        """Its RMS over the last second, in m/s², once vibration is averaged out."""
        recent = (
            self._past.between(self._past.times[-1] - 1, np.inf) if len(self._past) else self._past
        )
        if len(recent) < 10:
            return 1.0
        means = [part.mean() for part in np.array_split(recent["force"], 5)]
        return float(np.sqrt(np.mean(np.abs(means) ** 2)))

    def fit(self) -> tuple[float, float] | None:
        """The turn about z that the estimate lacks and its σ, once the motion shows them."""
        times = self._past.times
        if len(times) < 20 or (span := float(times[-1] - times[0])) < 2:
            return None
        steps, rows = np.gradient(times), slice(None, None, len(times) // 100 + 1)
        travel = np.cumsum(np.cumsum(self._past["force"] * steps) * steps)[rows]
        slow = np.linalg.qr(np.vander(2 * (times[rows] - times[0]) / span - 1, _DRIFT_DEGREE + 1))[
            0
        ]
        felt, seen = (path - slow @ (slow.T @ path) for path in (travel, self._past["path"][rows]))
        power = float(np.mean(np.abs(felt) ** 2)) + 1e-12
        turn = complex(np.mean(felt.conj() * seen)) / power
        # The path's errors last about a second, and no fit is trusted to better than a few centimetres.
        error = max(float(np.mean(np.abs(seen - turn * felt) ** 2)), 0.03**2)
        sigma = math.sqrt(error / 2 / power / span)
        if sigma > _GOOD_ENOUGH or not 0.6 < abs(turn) < 1.6:
            return None
        return math.atan2(turn.imag, turn.real), 2 * sigma
