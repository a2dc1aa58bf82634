"""Register successive half turns of an actuated LiDAR to an earlier one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.registration import icp
from gptr_ros.registration.spline import Warp
from gptr_ros.registration.surface import Surface

_PAPER = icp.Method(
    order=4, controls=6, l1=1e-4, max_distance=5.0, most_points=12_000, stiffness=0.5
)


class Frame(NamedTuple):
    """Points in the world, as far as they are corrected yet."""

    times: Floats
    points: Floats

    def unwarped(self) -> Warp:
        return Warp(
            (self.times[0], self.times[-1]),
            2,
            np.zeros((2, 6)),
            self.points.mean(axis=0),
            np.eye(4),
        )


Registrar = Callable[[Sequence[Frame], Floats], list[Warp]]
"""Gives each frame's correction, from the stationary points."""


def continuous_icp(frames: Sequence[Frame], stationary: Floats) -> list[Warp]:
    """One spline runs through all the frames."""
    both = Frame(*map(np.concatenate, zip(*frames, strict=True)))
    method = replace(_PAPER, controls=_PAPER.controls * len(frames))
    return [icp.align(both.unwarped(), *both, Surface(stationary), method).warp] * len(frames)
