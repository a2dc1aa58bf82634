"""Anchors in or near one plane. A position's mirror image then fits as well, so a side must be chosen."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.slab import Slab
from gptr_ros.sensors.timeline import TICK
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.solver.factor import Factor

_THIN = 0.2  # metres of RMS distance from a plane, below which multipath hides the side
_LEVEL = 0.7  # the least z of a normal, for the plane to have an above and a below
_OVERHEAD = 1.0  # metres above the floor, from which a body is likelier to be under the anchors
_SIGMA = 0.3  # metres by which the tag may leave its side, at each tick
_HEIGHT_HOLDS = 10.0  # seconds after which a height is a new draw from those under the anchors
_LIMITS = {"below": (-np.inf, 0.0), "above": (0.0, np.inf), "level": (0.0, 0.0)}


class Plane(NamedTuple):
    centre: Floats
    normal: Floats
    """It points up."""
    side: str = ""

    @classmethod
    def through(cls, points: Floats) -> "Plane | None":
        centre = points.mean(axis=0)
        normal = np.linalg.svd(points - centre, full_matrices=False)[2][-1]
        is_thin = np.std(points @ normal) < _THIN
        return cls(centre, normal * np.copysign(1, normal[2])) if is_thin else None

    @property
    def is_level(self) -> bool:
        return bool(self.normal[2] > _LEVEL)

    @property
    def limits(self) -> Floats:
        """Of the tag's distance along the normal."""
        return self.centre @ self.normal + np.array(_LIMITS[self.side])

    def chosen_side(self, settings: UwbSettings, has_wheels: bool) -> tuple[str, str]:
        """With the reason. The floor is taken to be at z = 0."""
        if settings.side != "auto":
            return settings.side, "uwb.side says so"
        height = float((np.array(settings.start_near or self.centre) - self.centre) @ self.normal)
        if abs(height) > _THIN:
            return "above" if height > 0 else "below", "the given start is there"
        if not self.is_level:
            return "any", "it has no above or below"
        if self.centre[2] > _OVERHEAD:
            return "below", "the floor is there, if it is at z = 0"
        if has_wheels:
            return "level", "it is near the floor, at z = 0, and the body has wheels"
        return "above", "it is near the floor, if that is at z = 0"

    def priors(self, times: Floats, tag: Floats, has_wheels: bool) -> list[Factor]:
        """Ranges say little of a height near the plane, so it helps that the tag is between that and the floor."""
        priors: list[Factor] = [Slab(times, tag, self.normal, self.limits, _SIGMA)]
        room = self.centre[2]
        if self.side == "below" and self.is_level and room > _OVERHEAD and not has_wheels:
            sigma = room / np.sqrt(12) * np.sqrt(_HEIGHT_HOLDS / TICK)
            priors.append(Slab(times, tag, np.eye(3)[2], np.full(2, room / 2), sigma))
        return priors

    def folded(self, points: Floats) -> Floats:
        """Those on the wrong side are mirrored, or else laid in the plane."""
        heights = points @ self.normal
        beyond = heights - np.clip(heights, *self.limits)
        return points - (1 if self.side == "level" else 2) * beyond[..., None] * self.normal
