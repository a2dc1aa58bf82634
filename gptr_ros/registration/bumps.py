"""A slice that has caught on the wrong surface shows as one bump in a motion that is otherwise smooth."""

from dataclasses import replace

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.registration.spline import Warp

_WIDTH = 6  # control poses that such a bump moves
_LEFT = 0.25  # the share of the squared third differences that the rest of the motion may have


def without_bump(warp: Warp, radius: float) -> Warp | None:
    """With the controls of its worst bump bridged smoothly, if it has one. Turns count at that radius."""
    jerks = np.diff(np.eye(len(warp.controls)), 3, axis=0)
    metres = np.repeat([2 * radius, 1.0], 3)

    def roughness(controls: Floats) -> float:
        return float(np.sum((jerks @ controls * metres) ** 2))

    def bridged(first: int) -> Floats:
        controls, free = warp.controls.copy(), slice(first, first + _WIDTH)
        controls[free] -= np.linalg.lstsq(jerks[:, free], jerks @ controls, rcond=None)[0]
        return controls

    best = min(map(bridged, range(len(warp.controls) - _WIDTH + 1)), key=roughness)
    is_bump = roughness(best) < _LEFT * roughness(warp.controls)
    return replace(warp, controls=best) if is_bump else None
