"""A two-way range from a tag on the body to an anchor."""

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor, Parameter
from gptr_ros.trajectory import state


def distances(poses: Floats, tags: Floats, anchors: Floats) -> tuple[Floats, Floats]:
    """|R tag + p − anchor| as (N, 1), and its Jacobian by the pose."""
    rotations = poses[:, state.ROTATION]
    rays = (rotations @ tags[..., None])[..., 0] + poses[:, state.POSITION] - anchors
    lengths = np.sqrt(np.einsum("ni,ni->n", rays, rays) + 1e-18)[:, None]
    directions = (rays / lengths)[:, None]
    return lengths, np.concatenate([-directions @ rotations @ rigid.hat(tags), directions], axis=2)


class Range(Factor):
    """r = (|tag − anchor| + offset − measured)/σ, where antenna delay makes the offset."""

    def __init__(
        self,
        times: Floats,
        measured: Floats,
        sigmas: Floats,
        tags: Floats,
        anchors: Floats,
        offset: Parameter,
    ) -> None:
        self.times, self.parameters = times, (offset,)
        self._measured = measured[:, None]
        self._weights = 1 / sigmas[:, None]
        self._tags = tags
        self._anchors = anchors

    def evaluate(self, *inputs: Floats) -> Evaluation:
        poses, offset = inputs
        lengths, by_pose = distances(poses, self._tags, self._anchors)
        by_offset = self._weights[..., None]
        return (lengths + offset - self._measured) * self._weights, [by_pose * by_offset, by_offset]


class WithAnchorOffsets(Factor):
    """Each anchor adds an offset of its own to the one that all share, which takes their mean."""

    def __init__(self, ranges: Range, offsets: Parameter, anchors: Ints) -> None:
        """`anchors` are rows of `offsets`."""
        self.times, self.parameters = ranges.times, (*ranges.parameters, offsets)
        count = len(offsets.initial)
        self._ranges, self._which = ranges, np.eye(count)[anchors, None] - 1 / count

    def evaluate(self, *inputs: Floats) -> Evaluation:
        poses, shared, own = inputs
        residuals, (by_pose, by_shared) = self._ranges.evaluate(poses, shared + self._which @ own)
        return residuals, [by_pose, by_shared, by_shared * self._which]
