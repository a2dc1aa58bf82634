"""An IMU whose only partner measures position: it must find its heading, and gains by noticing rest."""

import logging
from typing import Any

import numpy as np
from typing_extensions import Self

from gptr_ros.arrays import Bools, Floats
from gptr_ros.factors.stillness import Stillness
from gptr_ros.factors.without_heading import WithoutHeading
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.imu import rest
from gptr_ros.sensors.imu.buffer import ImuBuffer
from gptr_ros.sensors.imu.front_end import ImuSensor
from gptr_ros.sensors.imu.heading import Heading
from gptr_ros.sensors.imu.replay import AT_REST, GAP, ImuReplay, averaged, covered
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.sensors.tape import Tape
from gptr_ros.sensors.timeline import TICK, Timeline, grid
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

log = logging.getLogger(__name__)

# The IMU carries the estimate for seconds here, over which its scale and alignment errors tell.
_LEAST_NOISE = 2e-3, 2e-2
_LEAST_PUSH = 0.2  # m/s²
_LOST_HEADING = 0.7  # σ in radians


class ImuBesidePositions(ImuSensor):
    def __init__(
        self, name: str, settings: ImuSettings, several_tags: bool, tilt_sigma: float
    ) -> None:
        """`several_tags` show the heading themselves. `tilt_sigma` is that of the world's z axis against gravity."""
        super().__init__(name, settings)
        # Which way the world's frame leans means nothing until the heading is known.
        self._tilt = Parameter("gravity_tilt", [0, 0], tilt_sigma, unit="rad")
        self.parameters = self.parameters._replace(
            gravity_tilt=self._tilt if several_tags else Parameter("level", [0, 0], 0.0)
        )
        self.buffer = ImuBuffer(name, settings, _LEAST_NOISE)
        self.heading, self.rest = Heading(several_tags), rest.Rest()
        self._several_tags, self._still, self._judged = several_tags, Timeline(), -np.inf
        self._rested, self._tape, self._rests = 0.0, Tape("samples"), Tape()
        self.heading_since = np.inf
        self._sideways, self._up, self._heading_sigma = 1.0, np.array([0, 0, 1.0]), 0.0

    def _frozen(self) -> Self:
        frozen = super()._frozen()
        frozen.heading, frozen._still = Heading(self.heading.known), Timeline()
        return frozen

    def covers(self, times: Floats) -> Bools:
        """Whether there are samples near each time."""
        return covered(self.buffer.between(times[0] - GAP, times[-1] + GAP).times, times)

    def recorded(self, since: float) -> ImuReplay:
        """All so far, of which the part from `since` on is still in the window."""
        samples = self._tape.with_rows(averaged(self.buffer.between(since, np.inf)))
        parameters = self.parameters._replace(gravity_tilt=self._tilt)
        replay = ImuReplay(
            samples, self._rests.with_rows(self._still), parameters, self.senses_gravity
        )
        replay.knows_heading = self._several_tags
        return replay

    def forget_before(self, time: float) -> None:
        self._tape.forget_before(time)
        self._rests.forget_before(time)

    def factors(self, start: float, end: float) -> list[Factor]:
        factors = super().factors(start, end)
        if len(still := self._still.between(start, end)):
            factors.append(Stillness(still.times, AT_REST))
        return factors

    def take_heading(self, is_known: bool) -> None:
        """The attitude has been solved again."""
        if is_known and not self.heading.known:
            log.info("Found the heading.")
        self.heading, self._heading_sigma = Heading(is_known), 0.0
        if is_known:
            self.parameters = self.parameters._replace(gravity_tilt=self._tilt)

    def doubt_heading(self, problem: Problem) -> Problem:
        if self._several_tags or not self.heading.known:
            return problem
        log.info("The heading is no longer known. It will be found again from the motion.")
        self.heading.forget()
        self.heading_since = np.inf
        return problem.loosened(np.zeros(18), yaw=np.pi)

    def revise(self, problem: Problem) -> Problem:
        if self._heading_sigma > _LOST_HEADING:
            problem = self.doubt_heading(problem)
        if not self.heading.known and (found := self.heading.fit()):
            log.info("Found the heading, to %.0f°.", np.degrees(found[1]))
            self.heading.known, self._heading_sigma = True, 0.0
            self.heading_since = problem.curve.end
            self.parameters = self.parameters._replace(gravity_tilt=self._tilt)
            # Velocity and tilt were worked out under the wrong heading.
            return problem.turned(*found).loosened(np.repeat([0.02, 0, 0, 0.3, 0, 0], 3))
        return problem

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        if not first_round:
            return True
        curve, fresh_from = solution.problem.curve, max(self._judged, solution.problem.curve.start)
        self._judged, self._up = end, curve.knots[-1, 2]
        recent = self.buffer.measured(min(fresh_from, end - rest.LOOK_BACK), end)
        samples = recent["samples"][:, :6] if len(recent) else np.zeros((0, 6))
        sigma = np.sqrt(solution.covariances.knots[-1, state.D_VELOCITY, state.D_VELOCITY].trace())
        is_still = self.rest.judge(recent.times, samples, curve.knots[-1, state.VELOCITY], sigma)
        if is_still and self.rest.is_proven and not _speeds_up(solution):
            self._still.add(grid(fresh_from, end))
        return True

    def retire(self, solution: Solution, until: float) -> None:
        problem, curve = solution.problem, solution.problem.curve
        self._heading_sigma = float(
            np.sqrt(
                curve.knots[-1, 2] @ solution.covariances.knots[-1, :3, :3] @ curve.knots[-1, 2]
            )
        )
        if not self.heading.known and len(old := self.buffer.between(curve.start, until)):
            poses = curve.poses(old.times)
            force = old["samples"][:, 3:6] - problem.value(self.parameters.accel_bias)
            self.heading.note(
                old.times,
                poses[:, state.POSITION],
                (poses[:, state.ROTATION] @ force[..., None])[..., 0],
            )
            self._sideways = self.heading.sideways_force()
        self._rests.add(still := self._still.take_before(until))
        self._rested += TICK * len(still)
        self._tape.add(averaged(self.buffer.between(curve.start, until)))
        super().retire(solution, until)

    def findings(self) -> dict[str, Any]:
        return super().findings() | {
            "heading_known": self.heading.known,
            "rest_s": round(self._rested, 2),
        }

    def _judge(self) -> None:
        super()._judge()
        if not self.heading.known:
            self.report(Condition.WEAK, "the heading is unknown until the body moves sideways")

    def _factor(self, times: Floats, samples: Floats) -> Factor:
        """While the heading is unknown, a sideways force could point anywhere: it counts as noise."""
        if self.heading.known:
            return super()._factor(times, samples)
        rate = len(times) / max(times[-1] - times[0], 0.02)
        spread = self._sideways**2 * rate * (1 - self._up**2)
        return WithoutHeading(
            super()._factor(
                times, np.hstack([samples[:, :9], np.sqrt(samples[:, 9:] ** 2 + spread)])
            )
        )


def _speeds_up(solution: Solution) -> bool:
    """A car that pulls away smoothly feels as steady as one that stands on a slope."""
    spread = solution.covariances.knots[-2, state.D_ACCELERATION, state.D_ACCELERATION]
    push = solution.problem.curve.knots[:-1, state.ACCELERATION].mean(axis=0)
    return bool(np.linalg.norm(push) > _LEAST_PUSH + np.sqrt(spread.trace()))
