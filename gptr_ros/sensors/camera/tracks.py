"""Features of unknown place. Some of the tracks become landmarks, and stay so while they are seen."""

from collections import Counter

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.factors.landmark_reprojection import LandmarkReprojection
from gptr_ros.sensors.camera.optics import Optics, PixelNoise
from gptr_ros.sensors.camera.settings import CameraSettings
from gptr_ros.sensors.camera.triangulation import facing, triangulate
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.losses import Cauchy
from gptr_ros.solver.problem import Problem

MEMORY = 0.6  # seconds of past rays, which give a new landmark its first depth
_LEAST_NOISE = 0.4  # pixels; a tracker's errors add up from frame to frame


class Tracks:
    def __init__(self, optics: Optics, settings: CameraSettings, counts: Counter[str]) -> None:
        self._optics, self._most, self._counts = optics, settings.most_landmarks, counts
        self.noise, self.rows = PixelNoise(settings, _LEAST_NOISE), Timeline()
        self.typical = 0.3
        """The inverse depth of the scene."""
        self._wrong = Timeline()

    @property
    def angular_noise(self) -> float:
        return self.noise.sigma * self._optics.radians_a_pixel

    def add(self, times: Floats, cameras: Ints, ids: Ints, pixels: Floats, rays: Floats) -> None:
        lines = np.full((len(times), 2, 3), np.nan)  # origin and direction, in the solver's frame
        self.rows.add(
            times,
            cameras=cameras,
            ids=ids,
            pixels=pixels,
            rays=rays,
            lines=lines,
            used=np.zeros(len(times), bool),
        )

    def factors(self, start: float, end: float) -> list[Factor]:
        span, factors = self.rows.between(start, end), list[Factor]()
        for view, own in self._optics.by_camera(span.where(span["used"]) if len(span) else span):
            factors.append(
                LandmarkReprojection(own.times, own["ids"], own["pixels"], self.noise.sigma, view)
            )
            factors[-1].loss = Cauchy(self.noise.width)
        return factors

    def cast(self, problem: Problem, until: float) -> None:
        """Lay the window's rays in the world."""
        if len(span := self.rows.between(problem.curve.start, until)):
            poses = self._optics.poses(problem, span)
            span["lines"][:, 0], span["lines"][:, 1] = (
                poses[:, 3],
                (poses[:, :3] @ span["rays"][..., None])[..., 0],
            )

    def admit(
        self,
        problem: Problem,
        until: float,
        extra: int = 0,
        looseness: float = 1.0,
        as_bearings: bool = False,
    ) -> Problem:
        """Fill the free places with the tracks that most rays agree on.

        Bearings start at the depth that the scene last had. Their own would follow the estimate's drift.
        """
        room = self._most + extra - len(problem.landmarks.keys)
        past = self.rows.between(-np.inf, until)
        if room < 3 or not len(past):
            return problem
        taken = np.append(problem.landmarks.keys, self._wrong["ids"] if len(self._wrong) else [])
        past = past.where(~np.isin(past["ids"], taken) & np.isfinite(past["lines"][:, 0, 0]))
        if not len(past):
            return problem
        ids, backwards, tracks, lengths = np.unique(
            past["ids"][::-1], return_index=True, return_inverse=True, return_counts=True
        )
        newest, (origins, rays) = len(past) - 1 - backwards, np.swapaxes(past["lines"], 0, 1)
        depths = triangulate(tracks[::-1], origins, rays, newest, self.angular_noise, self.typical)
        sound = (depths.agreeing >= np.maximum(0.7 * lengths, 2)) & (
            depths.inverse > -2 * depths.sigmas
        )
        if (sure := sound & (depths.sigmas < 0.3 * depths.inverse)).sum() > 5 and not as_bearings:
            self.typical += 0.5 * (float(np.median(depths.inverse[sure])) - self.typical)
        # In a sliding window, a track that the newest image lacks has ended.
        sound &= (past.times[newest] > past.times[-1] - 0.03) & (
            past.times[newest] >= problem.curve.start
        ) | bool(extra)
        chosen = np.flatnonzero(sound)[np.argsort(-depths.agreeing[sound], kind="stable")[:room]]
        values, sigmas = np.zeros((len(chosen), 3)), np.full((len(chosen), 3), 0.1)
        values[:, 2] = np.maximum(depths.inverse[chosen], 0.05 * self.typical)
        sigmas[:, 2] = 2 * looseness * np.maximum(values[:, 2], self.typical)
        if as_bearings:
            values[:, 2] = sigmas[:, 2] = self.typical
        anchors = facing(origins[newest[chosen]], rays[newest[chosen]])
        self._counts["landmarks"] += len(chosen)
        return problem.with_landmarks(ids[chosen], anchors, values, sigmas)

    def gate(self, problem: Problem, since: float, end: float, first_round: bool) -> bool:
        """Choose the features to use. Those from `since` on have only been predicted so far."""
        span, rows, misses = self._misses(problem, end)
        if not len(rows):
            return True
        sizes, times = np.hypot(*misses.T), span.times[rows]
        span["used"][rows], settled = self.noise.gate(
            sizes, sizes[times >= min(since, times[-1])], first_round
        )
        return settled

    def retire(self, problem: Problem, until: float, end: float) -> tuple[Floats, Ints]:
        """The residuals that leave, and the landmarks that are no longer seen or are mostly outliers."""
        span, rows, misses = self._misses(problem, end)
        keys, spent = problem.landmarks.keys, problem.landmarks.keys
        if len(rows):
            used, leaving = span["used"][rows], span.times[rows] < until - 1e-9
            self._counts.update(
                used=int((used & leaving).sum()), rejected=int((~used & leaving).sum())
            )
            self.noise.learn(np.hypot(*misses[leaving].T))
            which = problem.landmarks.rows_of(span["ids"][rows])
            outlying = np.bincount(which, ~used, len(keys)) > np.maximum(
                0.45 * np.bincount(which, minlength=len(keys)), 1.5
            )
            self._wrong.add(np.full(outlying.sum(), end), ids=keys[outlying])
            seen = (
                np.bincount(which, span.times[rows] >= min(until, span.times[-1]) - 1e-9, len(keys))
                > 0
            )
            spent, misses = keys[outlying | ~seen], misses[used & leaving]
            span["used"][np.isin(span["ids"], spent)] = False
        self.rows.take_before(until - MEMORY)
        self._wrong.take_before(end - MEMORY)
        return misses / self.noise.sigma, spent

    def parallax(self, until: float) -> float:
        """How far the rays have swung lately with the turning taken out, in σ. Noise alone gives 1.7."""
        past = self.rows.between(until - MEMORY, until)
        if len(past) < 20 or np.ptp(past.times) < 0.6 * MEMORY:
            return np.inf
        old = past.between(-np.inf, past.times[0] + 0.02)
        new = past.between(past.times[-1] - 0.02, np.inf)
        _, before, after = np.intersect1d(old["ids"], new["ids"], return_indices=True)
        swings = np.linalg.norm(old["lines"][before, 1] - new["lines"][after, 1], axis=1)
        if len(swings) <= 10:
            return np.inf
        # Outdoors, over half of the features may be too far away to swing.
        return float(np.quantile(swings, 0.75)) / np.sqrt(2) / self.angular_noise

    def _misses(self, problem: Problem, end: float) -> tuple[Timeline, Ints, Floats]:
        """The window's rows, which of them are of landmarks, and those ones' errors."""
        span = self.rows.between(problem.curve.start, end)
        rows = np.flatnonzero(np.isin(span["ids"], problem.landmarks.keys) if len(span) else [])
        if not len(rows):
            return span, rows, np.zeros((0, 2))
        own = span.where(rows)
        return (
            span,
            rows,
            self._optics.misses(
                problem, own, problem.points[0][problem.landmarks.rows_of(own["ids"])]
            ),
        )
