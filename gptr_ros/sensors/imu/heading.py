"""The heading of an IMU where the only other measurements are of position.

Until the body has accelerated sideways nothing shows the heading, and a filter that is linearized
at a wrong one settles there. So the heading is at first left out of the problem, and found on the
side by a fit that is linear: with the horizontal plane as complex numbers, the measured path is
c ∬f plus a slow polynomial, where f is the specific force as the IMU has it and c the missing turn.
"""

import logging
import math
from collections.abc import Callable

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.without_heading import WithoutHeading
from gptr_ros.geometry import rigid
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

log = logging.getLogger(__name__)

_SPAN = 8.0  # seconds of motion that a fit looks back on
_DRIFT_DEGREE = 3  # start, velocity, tilt and the gyro's bias
_GOOD_ENOUGH, _VAGUE, _LOST = 0.12, 0.35, 0.7  # σ in radians


class Heading:
    """It starts as known, which it is in an odometry's frame."""

    def __init__(self) -> None:
        self.since = -np.inf
        """When it became known. Infinite while it is not."""
        self.up: Floats = np.array([0, 0, 1.0])
        """In the body."""
        self._past, self._sigma, self._sideways = Timeline(), 0.0, 1.0

    @property
    def is_known(self) -> bool:
        return self.since < np.inf

    @property
    def is_vague(self) -> bool:
        """Too unsure to steer by, though it may still be refined."""
        return not self.is_known or self._sigma > _VAGUE

    @property
    def is_lost(self) -> bool:
        return self._sigma > _LOST

    def forget(self) -> None:
        self.since, self._past = np.inf, Timeline()

    def take_as_measured(self, now: float) -> None:
        self.since, self._sigma = min(self.since, now), 0.0

    def restart(self, is_known: bool, now: float) -> None:
        if is_known and not self.is_known:
            log.info("Found the heading.")
        self.since = min(self.since, now) if is_known else np.inf
        self._past, self._sigma = Timeline(), 0.0

    def lose(self, problem: Problem) -> Problem:
        if not self.is_known:
            return problem
        log.info("The heading is no longer known. It will be found again from the motion.")
        self.forget()
        return problem.loosened(np.zeros(18), yaw=np.pi)

    def searched(self, problem: Problem) -> Problem:
        """Turned to the heading, if that was unknown and the motion now shows it."""
        if self.is_known or not (found := self._fit()):
            return problem
        yaw, sigma = found
        log.info("Found the heading, to %.0f°.", np.degrees(sigma))
        self.since, self._sigma = problem.curve.end, 0.0
        turned = problem.turned(rigid.rotation_from_vector([0, 0, yaw]))
        # Velocity and tilt were worked out under the wrong heading.
        return turned.constrained(problem.prior.knot[:1, 2] / sigma).loosened(
            np.repeat([0.02, 0, 0, 0.3, 0, 0], 3)
        )

    def guarded(
        self, make: Callable[[Floats, Floats], Factor], times: Floats, samples: Floats
    ) -> Factor:
        """While the heading is unknown, a sideways force could point anywhere, and counts as noise."""
        if self.is_known:
            return make(times, samples)
        rate = len(times) / max(times[-1] - times[0], 0.02)
        sigmas = np.sqrt(samples[:, 9:] ** 2 + self._sideways**2 * rate * (1 - self.up**2))
        return WithoutHeading(make(times, np.hstack([samples[:, :9], sigmas])))

    def note(self, solution: Solution, samples: Timeline, accel_bias: Floats) -> None:
        """Of the samples that leave the window."""
        curve = solution.problem.curve
        up = curve.knots[-1, 2]
        self._sigma = float(np.sqrt(up @ solution.covariances.knots[-1, :3, :3] @ up))
        if self.is_known or not len(samples):
            return
        poses = curve.poses(samples.times)
        forces = (poses[:, state.ROTATION] @ (samples["samples"][:, 3:6] - accel_bias)[..., None])[
            ..., 0
        ]
        as_complex = np.array([1, 1j, 0])
        self._past.add(
            samples.times, path=poses[:, state.POSITION] @ as_complex, force=forces @ as_complex
        )
        self._past.take_before(samples.times[-1] - _SPAN)
        self._sideways = self._sideways_force()

    def _sideways_force(self) -> float:
        """Its RMS over the last second, in m/s², once vibration is averaged out."""
        recent = (
            self._past.between(self._past.times[-1] - 1, np.inf) if len(self._past) else self._past
        )
        if len(recent) < 10:
            return 1.0
        means = [part.mean() for part in np.array_split(recent["force"], 5)]
        return float(np.sqrt(np.mean(np.abs(means) ** 2)))

    def _fit(self) -> tuple[float, float] | None:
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
