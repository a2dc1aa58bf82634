"""How far the second scan lies from the first. At road speed that is beyond the reach of matching."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, norms
from gptr_ros.mapping.voxel_map import PlaneMap
from gptr_ros.sensors.lidar.scan_match import FACING, residuals_of

SLACK = 0.25  # voxels; half a step of the search
_CLEARLY_MORE = 1.1  # times the votes for standing still
_SUPPORT = 10  # points that face the shift and fit, with it or without it
_BEHIND = 1.25  # times as far away


class Traffic(NamedTuple):
    axis: Floats
    reach: float
    """The range beyond which surfaces stand still."""


def best_shift(voxels: PlaneMap, world: Floats) -> Floats:
    """Slide the points over the map. Only upright planes vote: the ground fits at any speed, and its rings at none."""

    def votes(shift: Floats) -> float:
        near, planes = closeness(voxels, world + shift, SLACK * voxels.size)
        return float(np.hypot(planes[:, 0], planes[:, 1]) @ near)

    steps = [(x, y, 0.0) for x in range(-8, 9) for y in range(-8, 9) if x * x + y * y <= 72]
    best = max(2 * SLACK * voxels.size * np.array(steps), key=votes)
    return best if votes(best) > _CLEARLY_MORE * votes(np.zeros(3)) else np.zeros(3)


def traffic_in(
    voxels: PlaneMap, world: Floats, ranges: Floats, shift: Floats, slack: float
) -> Traffic | None:
    """If the shift only follows what passes near by, while the surfaces behind that stand still.

    The voxels must be coarse enough to hold far planes.
    """
    fits, axis = [], shift / np.linalg.norm(shift)
    for moved in world, world + shift:
        near, planes = closeness(voxels, moved, slack)
        fits.append((near > 0.5) & (np.abs(planes[:, :3] @ axis) > FACING * norms(planes[:, :3])))
    still, moving = (np.sort(ranges[own & ~other]) for own, other in (fits, fits[::-1]))
    if min(len(still), len(moving)) < _SUPPORT:
        return None
    reach = _BEHIND * float(moving[-_SUPPORT])
    return Traffic(axis, reach) if still[-_SUPPORT] > reach else None


def closeness(voxels: PlaneMap, world: Floats, slack: float) -> tuple[Floats, Floats]:
    """From one for a point on its plane to zero for one far off or without; and the planes."""
    planes = voxels.match(world, np.full(len(world), slack))
    residuals = residuals_of(planes, world)
    return np.exp(-(residuals**2) / 2) * (residuals != 0), planes
