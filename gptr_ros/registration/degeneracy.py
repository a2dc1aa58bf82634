"""Directions in which a slice of the scan faces no surface. The motion prior has to hold those."""

import numpy as np

from gptr_ros.arrays import Bools, Floats

_SLICES, _FEWEST = 40, 60  # of the scan, and matches in one
_FACING = 0.4  # the cosine from which a normal faces a direction, and is not just noisy


def without_false_holds(
    directions: Floats, normals: Floats, few: float, trusts_few: bool
) -> Floats:
    """Matches' directions (N, m, 3), in order of time, less their part along each slice's free ones.

    Noise in the weighted `normals` would hold the scan wherever it is. So would the few matches that do
    face that way, if they are wrong: they count only with `trusts_few`, once the prior has had its say.
    `few` is against the share that faces that way in the whole scan.
    """
    directions, count = directions.copy(), int(np.clip(len(normals) // _FEWEST, 1, _SLICES))
    slices = (np.array_split(rows, count) for rows in (directions, normals))
    for held, own in zip(*slices, strict=True):
        for axis in np.linalg.eigh(own.T @ own)[1].T[:2]:
            faces, share = _facing(own, axis)
            if share <= few * _facing(normals[:: count // 4 + 1], axis)[1]:
                held[~faces] -= (held[~faces] @ axis)[..., None] * axis
                held[faces] *= trusts_few
    return directions


def _facing(normals: Floats, axis: Floats) -> tuple[Bools, float]:
    """Which of them face along it, and their share of the weight."""
    weights = (normals**2).sum(axis=1)
    faces = (normals @ axis) ** 2 > _FACING**2 * weights
    return faces, float(weights[faces].sum() / (weights.sum() + 1e-30))
