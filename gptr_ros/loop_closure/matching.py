"""Lay one submap on another: find the rival placings from above, and put each to the test by registration."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Bools, Bools1, Floats, Floats1, Floats2, Ints1
from gptr_ros.geometry import rigid, so3
from gptr_ros.geometry.small import (
    add,
    cross,
    dot,
    get,
    get_block,
    put,
    sub,
    times,
    transposed_times,
)
from gptr_ros.kernels.compiled import kernel
from gptr_ros.loop_closure.submaps import Submap
from gptr_ros.mapping.birds_eye import BirdsEye, lift_onto
from gptr_ros.mapping.localization import Surfaces
from gptr_ros.mapping.place_search import likely_ups

_UPRIGHT = 0.5  # the cosine between a normal and up, below which a surface stands
_IMAGE_SIDE = 128
_RIVALS, _RIVAL_SCORE = (
    4,
    0.6,
)  # the most placings that are registered, and their least share of the best score
_WIDTHS = 2.0, 1.5, 1.0, 0.7, 0.45, 0.3, 0.2, 0.12, 0.08, 0.08  # of the loss, in spacings
_ROUGH_POINTS, _FINE_POINTS = 700, 3000
_PARALLEL = 0.8  # the cosine between two normals of one surface
_ON_IT = 0.15  # spacings
_LEAST_OVERLAP, _LEAST_AGREEMENT = (
    0.15,
    0.75,
)  # of the upright points; of those that have a neighbour
_COVERED = 2.0  # metres
_LEAST_OF_COVERED = (
    0.7  # must be shared where no odometry speaks for a placing: any corner fits another
)
_PINNED = 0.015  # the least share of the surfaces that face any one direction
_INDEPENDENT = 100  # points whose errors differ, however many there are
_POINT_SIGMA = 0.05


class Match(NamedTuple):
    old_T_new: Floats
    """Takes the new submap's points, in the solver's frame, onto the old one's."""
    information: Floats
    """Of a turn about the new submap's centre, and a shift."""
    explained: Bools
    """Of the new submap's upright points, those that lie on the old one's surfaces."""
    covered: Bools
    """And those that lie where the old one has seen anything."""


class Target:
    def __init__(self, submap: Submap, any_way_up: bool) -> None:
        """A map that was begun after a loss, with no IMU, may lie `any_way_up` on this one."""
        self._any_way_up = any_way_up
        self._submap, self._surfaces = submap, submap.surfaces()
        self._tree = scipy.spatial.cKDTree(self._surfaces.points, balanced_tree=False)

    def placings(self, new: Submap, cloud: Surfaces, guess: Floats, turn: float) -> list[Floats]:
        """The best few from above, with headings within `turn` radians of the guess's."""
        ups = [new.up]
        if self._any_way_up:
            ups = [up / np.linalg.norm(up) for up in likely_ups(cloud.at_most(2000).normals)]
        scored = [
            pair for up in ups for pair in self._from_above(up, new.spacing, cloud, guess, turn)
        ]
        best = max((score for score, _ in scored), default=0.0)
        return [pose for score, pose in scored if score >= _RIVAL_SCORE * best]

    def _from_above(
        self, up: Floats, spacing: float, cloud: Surfaces, guess: Floats, turn: float
    ) -> Iterator[tuple[float, Floats]]:
        old_level, new_level = (
            rigid.transform(rigid.level(each)) for each in (self._submap.up, up)
        )
        old = rigid.apply(old_level, self._surfaces.points)
        own = rigid.apply(new_level, cloud.points)
        stands = (
            np.abs(self._surfaces.normals @ self._submap.up) < _UPRIGHT,
            np.abs(cloud.normals @ up) < _UPRIGHT,
        )
        if min(map(np.count_nonzero, stands)) < _INDEPENDENT:
            return
        view = BirdsEye(old[stands[0]], float(np.ptp(own, axis=0).max()) / 2, _IMAGE_SIDE)
        level_guess = old_level @ guess @ rigid.invert(new_level)
        heading = float(np.arctan2(level_guess[1, 0], level_guess[0, 0]))
        scored = sorted(
            view.candidates(own[stands[1]], heading, turn), key=itemgetter(0), reverse=True
        )
        chosen: list[tuple[float, Floats]] = []
        for score, pose in scored:
            if len(chosen) == _RIVALS or score < _RIVAL_SCORE * scored[0][0]:
                break
            if all(apart(pose, other, own) > 4 * view.cell for _, other in chosen):
                chosen.append((score, pose))
        lying = [
            points if s.all() else points[~s] for points, s in zip((old, own), stands, strict=True)
        ]
        for score, pose in chosen:
            pose[2, 3] += lift_onto(rigid.apply(pose, lying[1]), lying[0], 2 * spacing)
            yield score, rigid.invert(old_level) @ pose @ new_level

    def register(self, new: Submap, cloud: Surfaces, pose: Floats) -> Match | None:
        """None unless much of what stands upright is shared, nearly all of that agrees, and nothing can slide."""
        spacing = max(new.spacing, self._submap.spacing)
        rough, fine = (
            Surfaces(*map(np.ascontiguousarray, cloud.at_most(count)))
            for count in (_ROUGH_POINTS, _FINE_POINTS)
        )
        for done, width in enumerate(spacing * np.array(_WIDTHS)):
            few = rough if done < len(_WIDTHS) - 3 else fine
            pairs = self._pairs(few, pose, new.centre, 2 * width + spacing)
            step = -np.linalg.solve(*_robust_sums(*pairs, width))
            turn: Floats = np.array(so3.exp(tuple(step[:3].tolist())))
            pose = pose @ rigid.transform(turn, new.centre - turn @ new.centre + step[3:])
        rows, gaps, is_parallel = self._pairs(few, pose, new.centre, 2 * spacing)
        fits = is_parallel & (np.abs(gaps) < _ON_IT * spacing + _POINT_SIGMA / 2)
        stands = (np.abs(few.normals @ new.up) < _UPRIGHT) | self._any_way_up
        shared, met = (np.count_nonzero(each & stands) for each in (fits, is_parallel))
        overlap = float(shared) / max(int(stands.sum()), 1)
        if shared < _INDEPENDENT or overlap < _LEAST_OVERLAP or shared < _LEAST_AGREEMENT * met:
            return None
        facing = rows[fits, 3:].T @ rows[fits, 3:] / fits.sum() + np.outer(new.up, new.up) * (
            stands.all() and not self._any_way_up
        )
        if np.linalg.eigvalsh(facing)[0] < _PINNED:
            return None
        information = rows[fits].T @ rows[fits] * _INDEPENDENT / fits.sum() / _POINT_SIGMA**2
        distances = self._tree.query(
            rigid.apply(pose, few.points[stands]), distance_upper_bound=_COVERED
        )[0]
        if self._any_way_up and shared < _LEAST_OF_COVERED * np.isfinite(distances).sum():
            return None
        return Match(pose, information, fits[stands], np.isfinite(distances))

    def _pairs(
        self, cloud: Surfaces, pose: Floats, pivot: Floats, limit: float
    ) -> tuple[Floats, Floats, Bools]:
        """Each point's Jacobian and gap to its nearest surface, and whether that is near and faces the same way."""
        nearest = self._tree.query(rigid.apply(pose, cloud.points), distance_upper_bound=limit)[1]
        return _paired(*cloud, *self._surfaces, nearest, np.ascontiguousarray(pose), pivot)


@kernel
def _paired(
    points: Floats2,
    normals: Floats2,
    old_points: Floats2,
    old_normals: Floats2,
    nearest: Ints1,
    pose: Floats2,
    pivot: Floats1,
) -> tuple[Floats2, Floats1, Bools1]:
    """Compiled, since each of NumPy's short calls would take the interpreter from the odometry's thread."""
    count, rotation = len(points), get_block(pose, 0, 0)
    rows, gaps, is_parallel = np.zeros((count, 6)), np.zeros(count), np.zeros(count, np.bool_)
    shift, centre = (pose[0, 3], pose[1, 3], pose[2, 3]), (pivot[0], pivot[1], pivot[2])
    for n in range(count):
        if nearest[n] < len(old_points):
            point, normal = get(points, n, 0), get(old_normals, nearest[n], 0)
            own, placed = transposed_times(rotation, normal), add(times(rotation, point), shift)
            is_parallel[n] = dot(own, get(normals, n, 0)) > _PARALLEL
            gaps[n] = dot(normal, sub(placed, get(old_points, nearest[n], 0)))
            put(rows, n, 0, cross(sub(point, centre), own))
            put(rows, n, 3, own)
    return rows, gaps, is_parallel


@kernel
def _robust_sums(
    rows: Floats2, gaps: Floats1, used: Bools1, width: float
) -> tuple[Floats2, Floats1]:
    """The normal equations under the Geman–McClure loss, damped by one."""
    hessian, gradient = np.eye(6), np.zeros(6)
    for n in range(len(rows)):
        weight = used[n] / (1 + (gaps[n] / width) ** 2) ** 2
        for i in range(6):
            gradient[i] += weight * rows[n, i] * gaps[n]
            for j in range(6):
                hessian[i, j] += weight * rows[n, i] * rows[n, j]
    return hessian, gradient


def apart(one: Floats, other: Floats, points: Floats) -> float:
    """How far two placings put the same points from each other, on average."""
    few = points[:: len(points) // 50 + 1]
    return float(np.linalg.norm(rigid.apply(one, few) - rigid.apply(other, few), axis=1).mean())
