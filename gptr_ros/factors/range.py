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
    """r = ((1 + scale) |tag − anchor| + offset − measured)/σ, where antenna delay makes the offset."""

    def __init__(
        self,
        times: Floats,
        measured: Floats,
        sigmas: Floats,
        tags: Floats,
        anchors: Floats,
        offset: Parameter,
        scale: Parameter | None = None,
    ) -> None:
        self.times, self.parameters = times, (offset, scale) if scale else (offset,)
        self._measured = measured[:, None]
        self._weights = 1 / sigmas[:, None]
        self._tags = tags
        self._anchors = anchors

    def evaluate(self, *inputs: Floats) -> Evaluation:
        poses, offset, *scale = inputs
        lengths, by_pose = distances(poses, self._tags, self._anchors)
        gain, weights = 1 + sum(scale), self._weights[..., None]
        jacobians = [gain * by_pose * weights, weights, lengths[..., None] * weights]
        return (gain * lengths + offset - self._measured) * self._weights, jacobians[: len(inputs)]


class WithAnchorOffsets(Factor):
    """Each anchor adds an offset of its own to the one that all share, which takes their mean."""

    def __init__(self, ranges: Range, offsets: Parameter, anchors: Ints) -> None:
        """`anchors` are rows of `offsets`."""
        self.times, self.parameters = ranges.times, (*ranges.parameters, offsets)
        count = len(offsets.initial)
        self._ranges, self._which = ranges, np.eye(count)[anchors, None] - 1 / count

    def evaluate(self, *inputs: Floats) -> Evaluation:
        poses, shared, *others, own = inputs
        residuals, jacobians = self._ranges.evaluate(poses, shared + self._which @ own, *others)
        return residuals, [*jacobians, jacobians[1] * self._which]


class WithLeverArm(Factor):
    """Another factor on poses, for a point that is further along the body's axes by an estimated arm."""

    def __init__(self, factor: Factor, arm: Parameter) -> None:
        self.times, self.parameters, self._factor = factor.times, (*factor.parameters, arm), factor

    def evaluate(self, *inputs: Floats) -> Evaluation:
        poses, *others, arm = inputs
        moved = poses.copy()
        moved[:, state.POSITION] += poses[:, state.ROTATION] @ arm
        residuals, (by_pose, *by_others) = self._factor.evaluate(moved, *others)
        by_arm = by_pose[..., 3:] @ poses[:, state.ROTATION]
        by_pose[..., :3] -= by_arm @ rigid.hat(arm)
        return residuals, [by_pose, *by_others, by_arm]
