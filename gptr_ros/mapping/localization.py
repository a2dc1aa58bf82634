"""Place a cloud in a prior map, and say whether that place is the only one."""

from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Bools, Floats, norms
from gptr_ros.geometry import rigid
from gptr_ros.mapping.birds_eye import BirdsEye, lift_onto, standing_columns
from gptr_ros.mapping.place_search import PlaceSearch, likely_ups
from gptr_ros.mapping.prior_map import PriorMap

_FITS = 0.55  # the share of a cloud that the map must explain
_CANDIDATES = 16
_WIDE, _IMAGE_SIDE = 250.0, 1024  # metres of a map's side, and the cells of its image from above
_ROUGH_POINTS, _FINE_POINTS = 500, 4000


class Surfaces(NamedTuple):
    """Points on flat surfaces, with their normals."""

    points: Floats
    normals: Floats

    @classmethod
    def facing(cls, viewer: Floats, points: Floats, planes: Floats) -> "Surfaces":
        normals = planes[:, :3]
        sides = np.einsum("ni,ni->n", viewer - points, normals)
        return cls(points, normals / np.copysign(norms(normals), sides)[:, None])

    def at_most(self, count: int) -> "Surfaces":
        step = len(self.points) // count + 1
        return Surfaces(self.points[::step], self.normals[::step])


class Verdict(NamedTuple):
    outcome: Literal["found", "ambiguous", "misfit"]
    map_T_cloud: Floats
    share: float


class Fit(NamedTuple):
    map_T_cloud: Floats
    explained: Bools

    def beats(self, rival: "Fit", lead: float) -> bool:
        """Bare walls fit a rival too. What decides is the points that only one of the two explains."""
        gained, lost = self.explained & ~rival.explained, rival.explained & ~self.explained
        return bool(gained.mean() > 2 * lost.mean() + lead)


class Localizer:
    def __init__(self, prior: PriorMap) -> None:
        self._prior, self._tree = prior, scipy.spatial.cKDTree(prior.samples, balanced_tree=False)

    def anywhere(self, cloud: Surfaces, up: Floats | None) -> Verdict:
        """`up` is the map's z axis in the cloud, if gravity has shown it."""
        few = cloud.at_most(_FINE_POINTS)
        guesses = [guess for scored in self._candidates(few, up) for guess in distinct(scored, few)]
        if self._is_wide:
            guesses = [self._lifted(few, guess) for guess in guesses]
        fits = self._ranked(few, guesses or [np.eye(4)])
        best, share = fits[0], float(fits[0].explained.mean())
        if share < _FITS:
            return Verdict("misfit", best.map_T_cloud, share)
        rivals = [fit for fit in fits if apart(fit.map_T_cloud, best.map_T_cloud, few) > 0.5]
        beaten = all(best.beats(rival, 0.02) for rival in rivals)
        return Verdict(
            "found" if beaten and _is_pinned(few, best.explained) else "ambiguous",
            best.map_T_cloud,
            share,
        )

    def near(self, cloud: Surfaces, guess: Floats, pivot: Floats) -> Verdict:
        """From a guess that may be a metre or two and some tens of degrees off about `pivot`.

        Its height may also be anything, as RViz's is.
        """
        few, centre = cloud.at_most(_FINE_POINTS), rigid.apply(guess, pivot)
        turns = rigid.rotation_from_vector(
            np.vstack([np.zeros(3), 0.3 * np.eye(3), -0.3 * np.eye(3)])
        )
        guesses = [rigid.transform(turn, centre - turn @ centre) @ guess for turn in turns]
        floors = [
            _floor_under(points, centre)
            for points in (self._prior.samples, rigid.apply(guess, few.points))
        ]
        if np.isfinite(floors).all() and abs(lift := floors[0] - floors[1]) > 0.7:
            guesses += [rigid.transform(np.eye(3), [0, 0, lift]) @ other for other in guesses]
        best = self._slid(few, self._ranked(few, guesses)[0])
        share = float(best.explained.mean())
        return Verdict("found" if share >= _FITS else "misfit", best.map_T_cloud, share)

    def again(self, cloud: Surfaces, guess: Floats) -> Verdict:
        """From a guess that odometry has carried. The map may cover only part of the cloud."""
        few = cloud.at_most(_FINE_POINTS)
        (fit,) = self._ranked(few, [guess])
        share = float(fit.explained.mean())
        return Verdict(
            "found" if share > _FITS / 2 and _is_pinned(few, fit.explained) else "misfit",
            fit.map_T_cloud,
            share,
        )

    @property
    def _is_wide(self) -> bool:
        return bool(np.ptp(self._prior.samples[:, :2], axis=0).prod() > _WIDE**2)

    def _candidates(
        self, cloud: Surfaces, up: Floats | None
    ) -> Iterator[Iterable[tuple[float, Floats]]]:
        """Scored placings, apart for each way up, since a room scores nearly as well upside down.

        A building is searched in three dimensions. A wide map would need coarse cells, so it is seen from above.
        """
        reach = float(np.ptp(cloud.points, axis=0).max()) / 2
        ups = likely_ups(cloud.normals) if up is None else [up]
        if not self._is_wide:
            search = PlaceSearch(self._prior.samples, reach)
            for each in search.promising(*cloud, ups) if up is None else ups:
                yield search.candidates(*cloud, each)
            return
        view = BirdsEye(
            standing_columns(self._prior.samples, max(self._prior.spacing, 1.0)), reach, _IMAGE_SIDE
        )
        for level in map(rigid.level, sorted(ups, key=lambda up: -up[2] / np.linalg.norm(up))[:2]):
            if len(upright := cloud.points[np.abs(cloud.normals @ level[2]) < 0.5] @ level.T):
                yield [
                    (score, pose @ rigid.transform(level))
                    for score, pose in view.candidates(upright)
                ]

    def _lifted(self, cloud: Surfaces, guess: Floats) -> Floats:
        points, samples = rigid.apply(guess, cloud.points), self._prior.samples
        near = samples[
            (np.abs(samples[:, :2] - np.median(points[:, :2], axis=0)) < _WIDE / 4).all(axis=1)
        ]
        lying = points[np.abs(cloud.normals @ guess[2, :3]) > 0.8]
        lift = lift_onto(lying, near, self._prior.spacing) if len(lying) and len(near) else 0.0
        return rigid.transform(np.eye(3), [0, 0, lift]) @ guess

    def _slid(self, cloud: Surfaces, fit: Fit) -> Fit:
        """A narrow view can settle a metre off, along the directions that few surfaces face."""
        normals = cloud.normals[fit.explained] @ fit.map_T_cloud[:3, :3].T
        loose = np.linalg.eigh(normals.T @ normals)[1].T[:2]
        shifts = (
            rigid.transform(np.eye(3), metres * direction)
            for direction in loose
            for metres in (-2, -1.2, -0.6, 0.6, 1.2, 2)
        )
        rival = self._ranked(cloud, (shift @ fit.map_T_cloud for shift in shifts))[0]
        return rival if rival.beats(fit, 0.002) else fit

    def _ranked(self, cloud: Surfaces, guesses: Iterable[Floats]) -> list[Fit]:
        return sorted(
            (self._refine(cloud, guess) for guess in guesses), key=lambda fit: -fit.explained.sum()
        )

    def _refine(self, cloud: Surfaces, pose: Floats) -> Fit:
        """Nearest samples reach far; the map's planes are exact."""
        few, spacing = cloud.at_most(_ROUGH_POINTS), self._prior.spacing
        for width in 1.5, 1.5, 1.0, 1.0, 0.7, 0.5, 0.4, 0.3, 0.2, 0.1:
            points, normals, gaps = self._nearest(few, pose, 3 * width + spacing)
            pose = _step(points, normals / width, gaps / width) @ pose
        for slack in 0.1, 0.04, 0.0, 0.0:
            points = rigid.apply(pose, cloud.points)
            planes = self._prior.match(points, np.full(len(points), slack))
            pose = (
                _step(
                    points,
                    planes[:, :3] / 2,
                    (np.einsum("ni,ni->n", planes[:, :3], points) + planes[:, 3]) / 2,
                )
                @ pose
            )
        points, normals, gaps = self._nearest(cloud, pose, 0.3 + spacing)
        planes, tolerance = self._prior.match(points, np.zeros(len(points))), 0.05 + spacing / 5
        weights = np.linalg.norm(planes[:, :3], axis=1)
        on_plane = (
            np.abs(np.einsum("ni,ni->n", planes[:, :3], points) + planes[:, 3])
            < tolerance * weights
        )
        parallel = np.abs(np.einsum("ni,ni->n", planes[:, :3], normals)) > 0.8 * weights
        return Fit(pose, (np.abs(gaps) < tolerance) | (on_plane & parallel))

    def _nearest(
        self, cloud: Surfaces, pose: Floats, limit: float
    ) -> tuple[Floats, Floats, Floats]:
        """The placed points and normals, and each one's gap to the map along its normal, or infinity."""
        points, normals = rigid.apply(pose, cloud.points), cloud.normals @ pose[:3, :3].T
        distances, rows = self._tree.query(points, distance_upper_bound=limit)
        gaps = np.einsum(
            "ni,ni->n", normals, points - self._prior.samples.take(rows, axis=0, mode="clip")
        )
        return points, normals, np.where(np.isfinite(distances), gaps, np.inf)


def distinct(
    scored: Iterable[tuple[float, Floats]],
    cloud: Surfaces,
    most: int = _CANDIDATES,
    metres: float = 2.0,
) -> list[Floats]:
    """The best placings that lie so far apart."""
    guesses: list[Floats] = []
    for _, guess in sorted(scored, key=itemgetter(0), reverse=True):
        if len(guesses) < most and all(apart(guess, other, cloud) > metres for other in guesses):
            guesses.append(guess)
    return guesses


def _step(points: Floats, normals: Floats, gaps: Floats) -> Floats:
    """One robust Gauss–Newton step of point-to-plane alignment, about the points' own middle."""
    middle, weights = points.mean(axis=0), 1 / (1 + gaps**2)
    rows = np.hstack([np.cross(points - middle, normals), normals])
    step = -np.linalg.solve(
        rows.T * weights @ rows + np.eye(6), rows.T @ (weights * np.nan_to_num(gaps, posinf=0))
    )
    turn = rigid.rotation_from_vector(step[:3])
    return rigid.transform(turn, middle - turn @ middle + step[3:])


def apart(one: Floats, other: Floats, cloud: Surfaces) -> float:
    """How far two placings put the same points from each other, on average."""
    points = cloud.at_most(50).points
    return float(
        np.linalg.norm(rigid.apply(one, points) - rigid.apply(other, points), axis=1).mean()
    )


def _is_pinned(cloud: Surfaces, explained: Bools) -> bool:
    """Whether the surfaces that fit face every way, so that the cloud cannot slide."""
    normals = cloud.normals[explained]
    return bool(np.linalg.eigvalsh(normals.T @ normals)[0] > 0.01 * len(normals))


def _floor_under(points: Floats, place: Floats) -> float:
    heights = points[np.linalg.norm(points[:, :2] - place[:2], axis=1) < 10, 2]
    return float(np.quantile(heights, 0.03)) if len(heights) else np.nan
