"""Features of known place. They say where the odometry lies in their world, and then hold it there."""

import logging
from collections import Counter

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.factors.reprojection import Reprojection
from gptr_ros.geometry import rigid
from gptr_ros.sensors.camera.optics import Optics, PixelNoise
from gptr_ros.sensors.camera.resection import resect
from gptr_ros.sensors.camera.settings import CameraSettings
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem

log = logging.getLogger(__name__)


class KnownPoints:
    def __init__(
        self,
        optics: Optics,
        alignment: WorldAlignment,
        settings: CameraSettings,
        counts: Counter[str],
    ) -> None:
        self._optics, self._alignment, self._counts = optics, alignment, counts
        self.noise, self.rows = PixelNoise(settings, least=0.1), Timeline()

    def add(
        self, times: Floats, cameras: Ints, points: Floats, pixels: Floats, rays: Floats
    ) -> None:
        self.rows.add(
            times,
            cameras=cameras,
            points=points,
            pixels=pixels,
            rays=rays,
            used=np.zeros(len(times), bool),
        )

    def factors(self, start: float, end: float) -> list[Factor]:
        span, noise = self.rows.between(start, end), self.noise
        return [
            Reprojection(own.times, own["points"], own["pixels"], noise.sigma, view, noise.width)
            for view, own in self._optics.by_camera(span.where(span["used"]) if len(span) else span)
        ]

    def place(self, problem: Problem, until: float) -> None:
        """From the window's first image of each camera, until one can be resected."""
        span = self.rows.between(problem.curve.start, until)
        for _, own in self._optics.by_camera(span) if self._alignment.is_pending else ():
            own = own.between(-np.inf, own.times[0] + 0.02)
            tolerance = max(0.02, 4 * self._optics.radians_a_pixel)
            if (world_T_camera := resect(own["rays"], own["points"], tolerance)) is not None:
                solved_T_camera = self._optics.world_T_camera(problem, own)
                self._alignment.place(
                    world_T_camera @ rigid.invert(solved_T_camera), solved_T_camera[:3, 3]
                )
                log.info("Found the place among the known landmarks.")
                return

    def gate(self, problem: Problem, since: float, end: float, first_round: bool) -> bool:
        if self._alignment.nominal is None or not len(
            span := self.rows.between(problem.curve.start, end)
        ):
            return True
        sizes = np.hypot(*self._misses(problem, span).T)
        span["used"][:], settled = self.noise.gate(
            sizes, sizes[span.times >= min(since, span.times[-1])], first_round
        )
        return settled

    def retire(self, problem: Problem, until: float) -> Floats:
        """The residuals that leave."""
        old = self.rows.take_before(until).between(problem.curve.start, until)
        if self._alignment.nominal is None or not len(old):
            return np.zeros((0, 2))
        misses, used = self._misses(problem, old), old["used"]
        self._counts.update(used=int(used.sum()), rejected=int((~used).sum()))
        self.noise.learn(np.hypot(*misses.T))
        return misses[used] / self.noise.sigma

    def _misses(self, problem: Problem, span: Timeline) -> Floats:
        points = rigid.apply(rigid.invert(self._alignment.world_T_solved(problem)), span["points"])
        return self._optics.misses(problem, span, np.column_stack([points, np.ones(len(span))]))
