"""Recognise rest from an IMU, and hold the body still meanwhile."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.stillness import Stillness
from gptr_ros.sensors.imu.buffer import ImuBuffer
from gptr_ros.sensors.roles import SeesMotion
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import TICK, Timeline, grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

AT_REST = 0.003, 0.003, np.inf, np.inf  # σ of ω and v
_UNSURE = 0.5  # m/s of σ, from which the other sensors have had no chance to see motion
_OPEN_TO_VETO = 40.0  # seconds
_LEAST_PUSH = 0.2  # m/s²
_LOOK_BACK = 0.4  # seconds of samples that a judgement needs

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
        if len(times) < 12 or times[-1] - times[0] < 0.7 * _LOOK_BACK:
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


class RestPrior:
    """The times of proven rest, as factors.

    While the IMU is quiet the velocity is steady. So motion that any sensor sees disproves all of that quiet time.
    """

    def __init__(self) -> None:
        self._rest, self._still, self._tape = Rest(), Timeline(), Tape()
        self._judged = self._vetoed_from = -np.inf
        self._missed_speed = self._taped_seconds = 0.0

    @property
    def since(self) -> float | None:
        is_at_rest = self._rest.is_proven and self._rest.since != self._vetoed_from
        return self._rest.since if is_at_rest else None

    @property
    def seconds(self) -> float:
        return self._taped_seconds + TICK * len(self._still)

    def judge(
        self, buffer: ImuBuffer, solution: Solution, end: float, others: Sequence[SeesMotion]
    ) -> None:
        curve = solution.problem.curve
        fresh_from, self._judged = max(self._judged, curve.start), end
        recent = buffer.measured(min(fresh_from, end - _LOOK_BACK), end)
        samples = recent["samples"][:, :6] if len(recent) else np.zeros((0, 6))
        sigma = np.sqrt(solution.covariances.knots[-1, state.D_VELOCITY, state.D_VELOCITY].trace())
        self._rest.judge(recent.times, samples, curve.knots[-1, state.VELOCITY], sigma)
        if (since := self.since) is None:
            return
        if speed := max((other.speed_since(since) for other in others), default=0.0):
            self._missed_speed = speed * bool(len(self._still.between(since, np.inf)))
            self._still, self._vetoed_from = self._still.between(-np.inf, since), since
        elif not _speeds_up(solution) and (sigma < _UNSURE or not others):
            self._still.add(grid(fresh_from, end))

    def revised(self, problem: Problem) -> Problem:
        """Without what a rest that was none has told the prior."""
        speed, self._missed_speed = self._missed_speed, 0.0
        if not speed:
            return problem
        way = speed * (problem.curve.start - self._vetoed_from)
        return problem.loosened(np.repeat([0, way, 0, 2 * speed, 0, 0], 3))

    def factors(self, start: float, end: float) -> list[Factor]:
        still = self._still.between(start, end)
        return [Stillness(still.times, AT_REST)] if len(still) else []

    def retire(self, until: float) -> None:
        self._tape.add(still := self._still.take_before(until - _OPEN_TO_VETO))
        self._taped_seconds += TICK * len(still)

    def recorded(self) -> Tape:
        return self._tape.with_rows(self._still)

    def forget_before(self, time: float) -> None:
        self._tape.forget_before(time)


def _speeds_up(solution: Solution) -> bool:
    """A car that pulls away smoothly feels as steady as one that stands on a slope."""
    spread = solution.covariances.knots[-2, state.D_ACCELERATION, state.D_ACCELERATION]
    push = solution.problem.curve.knots[:-1, state.ACCELERATION].mean(axis=0)
    return bool(np.linalg.norm(push) > _LEAST_PUSH + np.sqrt(spread.trace()))
