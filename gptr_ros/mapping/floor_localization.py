"""Place a 2D LiDAR's scans in a floor plan, and say whether that place is the only one.

Clouds are level here, with z up, and their normals face the LiDAR.
"""

import math

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.mapping import correlative
from gptr_ros.mapping.birds_eye import BirdsEye
from gptr_ros.mapping.correlative import Window
from gptr_ros.mapping.floor_plan import FloorPlan
from gptr_ros.mapping.localization import Fit, Surfaces, Verdict, apart, distinct

_FITS = 0.5  # the share of a cloud that the plan must explain
# And more by this over the root of its points, without a guess: somewhere a building fits a few by chance.
_CHANCE = 2.0
_FITS_INSTEAD, _BETTER = 0.85, 0.15  # to give up a place: the other's share, and its least gain
_LEAD = 1.2  # over that root: the share of a cloud by which the best place must beat every other
_ON_A_WALL = 0.05  # metres, beside the plan's spacing
_CANDIDATES, _IMAGE_SIDE = 40, 1024
_ROUGH_POINTS, _FINE_POINTS = 300, 1500
_NEARBY, _GUESS_SIGMA = Window(0.6, 2.0), Window(0.26, 0.5)  # the σ is RViz's
_SEARCHED = 22.0  # metres round a guess
_PINNED = 0.03  # the share of the normals' scatter across their main direction


class FloorLocalizer:
    def __init__(self, plan: FloorPlan) -> None:
        self._plan = plan

    def anywhere(self, cloud: Surfaces) -> Verdict:
        few = cloud.at_most(_FINE_POINTS)
        reach = float(np.ptp(few.points, axis=0).max())
        scored = BirdsEye(self._plan.samples, reach, _IMAGE_SIDE).candidates(few.points)
        fits = [self._refine(few, guess) for guess in distinct(scored, few, _CANDIDATES, 0.7)]
        best = max(fits, key=lambda fit: fit.explained.sum())
        if (share := float(best.explained.mean())) < _convincing(few):
            return Verdict("misfit", best.map_T_cloud, share)
        rivals = [fit for fit in fits if apart(fit.map_T_cloud, best.map_T_cloud, few) > 0.5]
        lead = _LEAD / math.sqrt(len(few.points))
        is_alone = all(best.beats(rival, lead) for rival in rivals) and _is_pinned(few, best)
        return Verdict("found" if is_alone else "ambiguous", best.map_T_cloud, share)

    def near(self, cloud: Surfaces, guess: Floats, pivot: Floats) -> Verdict:
        """From a guess that may be two metres and 35° off about `pivot`. Along a bare corridor it stands."""
        few, centre = cloud.at_most(_FINE_POINTS), rigid.apply(guess, pivot)
        walls = (self._plan.around(centre, _SEARCHED) - centre)[:, :2]
        points = (rigid.apply(guess, few.points) - centre)[:, :2]
        found = correlative.search(np.stack([walls, walls], axis=1), points, _NEARBY, _GUESS_SIGMA)
        turn = rigid.rotation_from_vector([0, 0, found.turn])
        move = rigid.transform(turn, centre - turn @ centre + np.append(found.shift, 0))
        fit = self._refine(few, move @ guess)
        share = float(fit.explained.mean())
        return Verdict("found" if share >= _FITS else "misfit", fit.map_T_cloud, share)

    def again(self, cloud: Surfaces, pivot: Floats) -> Verdict:
        """Find a much better place for a cloud that is in the plan's frame: odometry drifts, and robots are carried."""
        here = np.eye(4)
        share = float(self._fit(cloud.at_most(_FINE_POINTS), here).explained.mean())
        if (needed := max(share + _BETTER, _convincing(cloud))) <= 1:
            if (nearby := self.near(cloud, here, pivot)).share >= needed:
                return nearby
            far = self.anywhere(cloud)
            if far.outcome == "found" and far.share >= max(needed, _FITS_INSTEAD):
                return far
        return Verdict("misfit", here, share)

    def _refine(self, cloud: Surfaces, pose: Floats) -> Fit:
        few = cloud.at_most(_ROUGH_POINTS)
        for width in 0.25, 0.2, 0.15, 0.1, 0.07, 0.05, 0.05:
            places, normals, gaps = self._gaps(few, pose, 2 * width)
            pose = _step(places, normals / width, gaps / width) @ pose
        return self._fit(cloud, pose)

    def _fit(self, cloud: Surfaces, pose: Floats) -> Fit:
        tolerance = _ON_A_WALL + self._plan.spacing
        return Fit(pose, np.abs(self._gaps(cloud, pose, tolerance)[2]) < tolerance)

    def _gaps(self, cloud: Surfaces, pose: Floats, reach: float) -> tuple[Floats, Floats, Floats]:
        """The placed points, their walls' normals, and their gaps to those or infinity."""
        places, views = rigid.apply(pose, cloud.points)[:, :2], cloud.normals @ pose[:2, :3].T
        lines, sigmas = self._plan.nearest(places, views, np.full(len(places), reach))
        gaps = np.einsum("ni,ni->n", lines[:, :2], places) + lines[:, 2]
        return places, lines[:, :2], np.where(np.isfinite(sigmas), gaps, np.inf)


def _convincing(cloud: Surfaces) -> float:
    return _FITS + _CHANCE / math.sqrt(len(cloud.points))


def _step(places: Floats, normals: Floats, gaps: Floats) -> Floats:
    """One robust Gauss–Newton step of point-to-line alignment, about the points' own middle."""
    middle, weights = places.mean(axis=0), 1 / (1 + gaps**2)
    x, y = (places - middle).T
    rows = np.column_stack([x * normals[:, 1] - y * normals[:, 0], normals])
    pull = rows.T @ (weights * np.nan_to_num(gaps, posinf=0))
    angle, *shift = -np.linalg.solve(rows.T * weights @ rows + np.eye(3), pull)
    turn = rigid.rotation_from_vector([0, 0, angle])
    return rigid.transform(turn, np.append(middle - turn[:2, :2] @ middle + shift, 0))


def _is_pinned(cloud: Surfaces, fit: Fit) -> bool:
    normals = cloud.normals[fit.explained, :2]
    return bool(np.linalg.eigvalsh(normals.T @ normals)[0] > _PINNED * len(normals))
