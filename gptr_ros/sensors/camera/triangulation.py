"""The inverse depths of many tracks at once, from rays of which some may be wrong."""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints


class Depths(NamedTuple):
    inverse: Floats
    sigmas: Floats
    agreeing: Ints  # how many of a track's rays pass through its point


def triangulate(
    tracks: Ints, origins: Floats, rays: Floats, anchors: Ints, noise: float, typical: float
) -> Depths:
    """Ray n is of track `tracks[n]`, whose point lies on ray `anchors[track]`. `noise` is in radians.

    Without parallax a track gets the `typical` inverse depth. Agreement is judged against the
    other rays' too, so a poor guess of the motion rejects nothing.
    """
    along, baselines = rays[anchors[tracks]], origins[anchors[tracks]] - origins
    at_infinity, slopes = np.cross(rays, along), np.cross(rays, baselines)
    pulls, gains = -(at_infinity * slopes).sum(axis=1), (slopes**2).sum(axis=1)
    weights, prior = np.ones(len(rays)), 2 * (noise / typical) ** 2
    for width in 30, 8, 3, 3:
        information = np.bincount(tracks, weights * gains) + prior
        inverse = (np.bincount(tracks, weights * pulls) + prior * typical) / information
        towards = along + inverse[tracks, None] * baselines
        angles = np.linalg.norm(
            towards / np.linalg.norm(towards, axis=1, keepdims=True) - rays, axis=1
        )
        scale = max(1.5 * noise, float(np.median(angles)))
        weights = 1 / (1 + (angles / (width * scale)) ** 2) ** 2
    return Depths(
        inverse,
        noise * np.sqrt(2 / information),
        np.bincount(tracks[angles < 3 * scale], minlength=len(anchors)),
    )


def facing(origins: Floats, rays: Floats) -> Floats:
    """4×4 frames with z along each ray."""
    side = np.cross(rays, np.eye(3)[np.abs(rays).argmin(axis=1)])
    side /= np.linalg.norm(side, axis=1, keepdims=True)
    frames = np.tile(np.eye(4), (len(rays), 1, 1))
    frames[:, :3] = np.stack([side, np.cross(rays, side), rays, origins], axis=2)
    return frames
