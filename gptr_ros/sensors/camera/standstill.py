"""One camera cannot tell standing still from a scene at infinity, and would drift with its IMU."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.stillness import Stillness
from gptr_ros.sensors.camera.tracks import MEMORY, Tracks
from gptr_ros.sensors.timeline import Timeline, grid
from gptr_ros.solver.factor import Factor
from gptr_ros.trajectory import state

NO_PARALLAX = 2.3  # in σ; noise alone gives 1.7
_SLOW = 0.2  # m/s; beyond this and its σ, the estimate contradicts a standstill
_NEARER = 2.0  # how much nearer than the typical depth a scene may become in a turn
_FELT = 0.5  # in σ, the parallax from which a turn shows the lever arm


class Standstill:
    """The body stays on its spot while the rays swing no more than its turning and the lever arm explain."""

    def __init__(self, tracks: Tracks) -> None:
        self._tracks, self._ticks, self._sigma = tracks, Timeline(), 0.0
        self.holds = self.pivots = False
        """Whether it is on its spot now, and whether it turns there."""

    def judge(self, newest: Floats, lever: Floats, since: float, until: float) -> None:
        """`newest` is the estimate's last state, and `lever` the camera's place on the body."""
        tracks = self._tracks
        swing = float(np.linalg.norm(lever) * np.linalg.norm(newest[state.OMEGA]))  # m/s
        explained = _NEARER * swing * MEMORY * tracks.typical / tracks.angular_noise
        sigma = 3 * tracks.angular_noise / tracks.typical + swing
        self.holds = bool(
            np.linalg.norm(newest[state.VELOCITY]) < _SLOW + 3 * sigma
            and tracks.parallax(until) < NO_PARALLAX + explained
        )
        self.pivots = self.holds and explained > _FELT
        if self.holds:
            self._sigma = sigma
            self._ticks.add(grid(since, until))

    def release(self) -> None:
        """Something else shows the scale."""
        self.holds = self.pivots = False

    def factors(self, start: float, end: float) -> list[Factor]:
        times = self._ticks.between(start, end).times
        return [Stillness(times, (np.inf, self._sigma, np.inf, np.inf))] if len(times) else []

    def retire(self, until: float) -> None:
        self._ticks.take_before(until)
